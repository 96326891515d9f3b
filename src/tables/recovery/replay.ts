// The analysis and redo passes of ARIES, over the records that a state of the pages lacks.
//
// Table transactions never overlap in the log, so at most one is open at any place. Only a repair
// of the log can leave one with a part missing. Such a transaction is spoiled, and none of it counts:
//
//     it ends in a commit or an abort   redo repeats its changes and compensations
//     it is open at the log's end       the same; then it is undone, and its abort is logged
//     it is spoiled                     redo skips it, and reverts the part that the pages hold
//     that part's records are lost      damage: only a repair can take it out
import { WalError } from "../../errors.ts";
import { type Log, type Position, type RecordOptions, repairAdvice } from "../../log/mod.ts";
import type { OpenTransaction, PageState } from "../../pages/mod_header.ts";
import { Changes } from "../transaction/changes.ts";
import { recordsFrom } from "../location.ts";
import {
  ABORT,
  BEGIN,
  CHANGE,
  COMMIT,
  COMPENSATION,
  SYSTEM,
  TableRecord,
} from "../transaction/record.ts";

/** What redo must know of the pages: which of the log's records they already hold. */
export type RedoState = Omit<PageState, "root">;

export interface Unfinished extends OpenTransaction {
  lastLsn: number;
  /** Its last change that no compensation record has undone; its id if there is none. */
  undoNextLsn: number;
  /** Where each of its groups of changes starts. */
  groups: { position: Position; lsn: number }[];
}

export interface Analysis {
  /** The end of the log when it was analysed. */
  end: Position;
  unfinished?: Unfinished;
  spoiled: Set<number>;
  /** The pages hold changes that must be undone and whose before-images are lost. */
  irreversible: boolean;
}

export function analyse(log: Log, state: RedoState, options?: RecordOptions): Analysis {
  const { openTransaction: inPages, position } = state;
  const { end } = log;
  const spoiled = new Set<number>();
  const record = new TableRecord();
  let open = inPages &&
    { ...inPages, lastLsn: 0, undoNextLsn: inPages.id, groups: [] } as Unfinished;
  let holeInPages = false;
  const noteHole = ({ id, lastLsn }: Unfinished) => {
    holeInPages ||= id === inPages?.id && lastLsn < state.lastChangeLsn;
  };
  for (
    const { lsn, position: at } of recordsFrom(log, inPages?.from ?? position, record, options)
  ) {
    const { type, transaction: id, previousLsn } = record;
    if (type === SYSTEM) continue;
    if (id !== open?.id) {
      if (open) {
        noteHole(open);
        spoiled.add(open.id);
      }
      open = { id, from: at, lastLsn: 0, undoNextLsn: id, groups: [] };
    }
    if (previousLsn !== open.lastLsn) {
      if (previousLsn !== id) noteHole(open);
      // Lost records do no harm if the pages hold their changes and the transaction reaches its end.
      if (id !== inPages?.id || previousLsn >= position.lsn) spoiled.add(id);
    }
    open.lastLsn = lsn;
    if (type === CHANGE) open.undoNextLsn = lsn;
    if (type === CHANGE && record.startsGroup) open.groups.push({ position: at, lsn });
    if (type === COMPENSATION) open.undoNextLsn = record.undoNextLsn;
    if (type === COMMIT || type === ABORT) open = undefined;
  }
  if (open) noteHole(open);
  const mustGo = inPages !== undefined && (open?.id === inPages.id || spoiled.has(inPages.id));
  return { end, unfinished: open, spoiled, irreversible: holeInPages && mustGo };
}

export function requireReversible(log: Log, state: RedoState, analysis: Analysis): void {
  if (!analysis.irreversible) return;
  const lsn = state.openTransaction!.id;
  const message = `the tables of ${log.path} hold a part of transaction ${lsn}, whose records ` +
    `are lost; ${repairAdvice(log.path)}`;
  throw new WalError("damaged", message, { file: log.path, lsn, code: "transaction-lost" });
}

/**
 * Hands `apply` the changes that bring `state` to the end of the analysis, a batch at a time and in
 * the order of the log. Returns how many there were, and the LSN of the last that has one.
 */
export function redo(
  log: Log,
  state: RedoState,
  { end, spoiled }: Analysis,
  batchBytes: number,
  apply: (changes: Changes) => void,
  options?: RecordOptions,
): { redone: number; undone: number; lastChangeLsn: number } {
  const { openTransaction: inPages, position } = state;
  const from = inPages && spoiled.has(inPages.id) ? inPages.from : position;
  const result = { redone: 0, undone: 0, lastChangeLsn: state.lastChangeLsn };
  const record = new TableRecord();
  const changes = new Changes();
  for (
    const { lsn, serial } of recordsFrom(log, from, record, {
      ...options,
      beforeSerial: end.serial,
    })
  ) {
    const { type } = record;
    if (type === BEGIN || type === COMMIT || type === ABORT) continue;
    if (serial < position.serial) {
      if (type !== CHANGE || record.transaction !== inPages?.id) continue;
      record.addTo(changes, record.before);
      result.undone++;
    } else {
      if (spoiled.has(record.transaction)) continue;
      record.addTo(changes, record.after);
      result.redone++;
      if (type !== SYSTEM) result.lastChangeLsn = lsn;
    }
    if (changes.size < batchBytes) continue;
    apply(changes);
    changes.clear();
  }
  if (changes.count > 0) apply(changes);
  return result;
}

/** Reads on past damage, because a repair is planned before it has turned that damage into gaps. */
export const PAST_DAMAGE = { onDamage(): void {} };
