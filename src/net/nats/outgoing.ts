// An entry on its way to the cluster, and the name by which it is known there.
import type { StoredMsg } from "@nats-io/jetstream";
import { headers, type MsgHdrs } from "@nats-io/transport-node";
import { historyOf } from "../../lineage/mod.ts";
import { type Control, itemLength, type Log, type Run } from "../../log/mod.ts";
import { formatTime } from "../../units.ts";
import { EXPIRES_HEADER, LSN_HEADER, TIME_HEADER } from "./subjects.ts";

export interface Outgoing {
  topic: string;
  lsn: number;
  timeUs: number;
  expiresUs: number;
  data: Buffer;
  /** The store id and the history. */
  source: string;
  /** An earlier run may have sent it under another source. */
  mayBeRenamed: boolean;
  /** That of the control file when it was read. An erasure, trim or truncation raises it. */
  revision: number;
}

/** The entry has to be read again before it is sent, since the store may not have it any more. */
export class StaleEntry extends Error {}

/** Every copy of a store that holds the entry, and remembers its history, gives the same answer. */
export function sourceOf(control: Control, lsn: number): string {
  const { storeId, branches } = control;
  const at = historyOf(control, lsn);
  if (at === "first") return storeId;
  if (at === "unknown") return `${storeId}-before-${(branches[0]?.branch ?? 0).toString(16)}`;
  return `${storeId}-${at.history}-${at.branch.toString(16)}`;
}

/** Only the latest changes of history are listed one by one, so an older entry's name can change. */
function mayBeRenamed(control: Control, lsn: number): boolean {
  const oldestListed = control.branches[0]?.history ?? 0;
  const at = historyOf(control, lsn);
  return oldestListed > 1 && (typeof at === "string" || at.history < oldestListed);
}

/** A copy of the first entry of a run that was just read. */
export function outgoingOf(run: Run, { control }: Log): Outgoing {
  const { topic, lsn, timeUs, expiresUs } = run;
  return {
    topic,
    lsn,
    timeUs,
    expiresUs,
    data: Buffer.from(run.payload.subarray(0, itemLength(run, 0))),
    source: sourceOf(control, lsn),
    mayBeRenamed: mayBeRenamed(control, lsn),
    revision: control.revision,
  };
}

/** Throws `StaleEntry` unless the store still offers the entry. The log must be fresh. */
export function requireCurrent(entry: Outgoing, log: Log): void {
  const hasExpired = entry.expiresUs <= log.disk.now() * 1000;
  if (hasExpired || log.control.revision !== entry.revision) throw new StaleEntry();
}

export function headersOf({ lsn, timeUs, expiresUs }: Outgoing): MsgHdrs {
  const all = headers();
  all.set(LSN_HEADER, String(lsn));
  all.set(TIME_HEADER, formatTime(timeUs / 1000));
  if (expiresUs !== Infinity) all.set(EXPIRES_HEADER, formatTime(expiresUs / 1000));
  return all;
}

/** Whether the message is this very entry, and not another that was given the same LSN. */
export function carries(message: StoredMsg, { lsn, timeUs, data }: Outgoing): boolean {
  return message.header.get(LSN_HEADER) === String(lsn) &&
    message.header.get(TIME_HEADER) === formatTime(timeUs / 1000) && data.equals(message.data);
}
