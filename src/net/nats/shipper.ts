// Sends a store's entries to the cluster, each once and in order.
//
// 1. An entry is named by its store's id, the history in which it was written, and its LSN. The
//    first two are in its subject, so the last message on a subject says how far that has been sent.
//    This needs no memory here and no duplicate window there.
// 2. A message is sent only when the one before it has been acknowledged, and names that one as the
//    last on its subject. So a stale answer, or a second sender, makes it fail and not repeat.
// 3. Only what is on disk is sent, since a power cut would hand any other LSN out again.
import { headers, type MsgHdrs } from "@nats-io/transport-node";
import { isKind, WalError } from "../../errors.ts";
import { itemLength, keepRun, type Run } from "../../log/body.ts";
import type { Control } from "../../log/control.ts";
import { readRuns } from "../../log/reader.ts";
import type { Engine } from "../../store/engine.ts";
import { formatTime } from "../../units.ts";
import { skipAdvice } from "../cursor_names.ts";
import type { Cluster } from "./cluster.ts";
import { SharedCursors } from "./shared_cursors.ts";
import { EXPIRES_HEADER, LSN_HEADER, TIME_HEADER } from "./subjects.ts";

const MOST_REMEMBERED_SUBJECTS = 10_000;
/** How often a subject may turn out to end elsewhere than was read, for one entry. */
const MOST_CONFLICTS = 50;
const CONFLICT_PAUSE_MS = 100;

export interface Outgoing {
  run: Run;
  lsn: number;
  data: Buffer;
  /** The store id and the history. */
  source: string;
}

/** The last message on a subject; zeros if there is none. */
interface Mark {
  sequence: number;
  lsn: number;
}

/** Every copy of a store that holds the entry gives the same answer, whatever it did afterwards. */
export function sourceOf({ storeId, branches }: Control, lsn: number): string {
  const at = branches.findLast((branch) => branch.lsn <= lsn);
  if (at) return `${storeId}-${at.history}-${at.branch.toString(16)}`;
  // Only the latest changes of history are kept, so an old entry may not be from the first.
  const [oldest] = branches;
  return oldest?.history > 1 ? `${storeId}-before-${oldest.branch.toString(16)}` : storeId;
}

/** Copies the entries out of transient runs. */
export function outgoingOf(runs: Iterable<Run>, engine: Engine): Outgoing[] {
  const entries: Outgoing[] = [];
  for (const transient of runs) {
    const run = keepRun(transient);
    for (let index = 0, at = 0; index < run.count; index++, at++) {
      const lsn = run.lsn + index;
      const data = run.payload.subarray(at, at += itemLength(run, index));
      entries.push({ run, lsn, data, source: sourceOf(engine.log.control, lsn) });
    }
  }
  return entries;
}

export class Shipper {
  private readonly cursors: SharedCursors;
  private readonly marks = new Map<string, Mark>();

  /** `cursor` is the name of the store's cursor, for messages. */
  constructor(
    private readonly engine: Engine,
    private readonly cluster: Cluster,
    private readonly cursor: string,
  ) {
    this.cursors = new SharedCursors(cluster);
  }

  /** Resolves to false if the cluster had the entry already. */
  async send(entry: Outgoing): Promise<boolean> {
    const { engine, marks } = this;
    const subject = this.cluster.subjects.entry(entry.run.topic, entry.source);
    if (engine.log.head.durable.lsn <= entry.lsn) await engine.sync();
    for (let conflicts = 0;; conflicts++) {
      const mark = marks.get(subject) ?? await this.readMark(entry, subject);
      // After an attempt of ours, it is most likely that attempt which is there.
      if (mark.lsn >= entry.lsn) return conflicts > 0;
      marks.delete(subject);
      try {
        marks.set(subject, { sequence: await this.publish(entry, subject, mark), lsn: entry.lsn });
        return true;
      } catch (error) {
        if (!isKind(error, "condition") || conflicts === MOST_CONFLICTS) {
          throw this.explain(error, entry);
        }
      }
      await engine.log.disk.sleep(CONFLICT_PAUSE_MS);
    }
  }

  private async readMark(entry: Outgoing, subject: string): Promise<Mark> {
    const { cluster, marks } = this;
    await this.cursors.register(entry.run.topic);
    const last = await cluster.lastMessage(cluster.subjects.entryStream, subject);
    const mark = { sequence: last?.seq ?? 0, lsn: Number(last?.header.get(LSN_HEADER) ?? 0) };
    if (last && !this.couldHaveSent(entry.source, mark.lsn, last.header.get(TIME_HEADER))) {
      const { path } = this.engine.log;
      const message =
        `message ${last.seq} on ${subject} is not an entry of ${path}, so the store ` +
        "was copied or put back without `walctl restore`; ship it with another --stream";
      throw new WalError("damaged", message, { file: path });
    }
    if (marks.size >= MOST_REMEMBERED_SUBJECTS) marks.clear();
    marks.set(subject, mark);
    return mark;
  }

  /** A store that was copied as plain files hands out the same names for other entries. */
  private couldHaveSent(source: string, lsn: number, time: string): boolean {
    const log = this.engine.refreshed();
    if (!Number.isSafeInteger(lsn) || lsn < 1) return false;
    if (sourceOf(log.control, lsn) !== source) return true;
    const [ours] = readRuns(log, { from: lsn, to: lsn, includeExpired: true, onGap() {} });
    return ours ? formatTime(ours.timeUs / 1000) === time : lsn < log.end.lsn;
  }

  private publish(entry: Outgoing, subject: string, mark: Mark): Promise<number> {
    return this.cluster.publish(this.cluster.subjects.entryStream, subject, entry.data, {
      msgID: `${entry.source}-${entry.lsn}`,
      expect: { lastSubjectSequence: mark.sequence },
      headers: headersOf(entry),
    });
  }

  private explain(error: unknown, { lsn, data }: Outgoing): unknown {
    if (isKind(error, "condition")) {
      const message = `cannot send LSN ${lsn}, because its subject keeps changing; ` +
        "stop whatever else ships this store, or a copy of it";
      return new WalError("system", message, { cause: error, lsn });
    }
    if (!isKind(error, "limit")) return error;
    const message = `the entry at LSN ${lsn} has ${data.length} bytes, which is more than NATS ` +
      `takes; raise its max_payload or, ${skipAdvice(this.engine.log.path, this.cursor, lsn)}`;
    return new WalError("limit", message, { cause: error, lsn });
  }
}

function headersOf({ run, lsn }: Outgoing): MsgHdrs {
  const all = headers();
  all.set(LSN_HEADER, String(lsn));
  all.set(TIME_HEADER, formatTime(run.timeUs / 1000));
  if (run.expiresUs !== Infinity) all.set(EXPIRES_HEADER, formatTime(run.expiresUs / 1000));
  return all;
}
