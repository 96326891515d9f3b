// The undo pass of ARIES, and the checkpoint, which is a recovery that commits its pages.
import type { Log, Position } from "../../log/mod.ts";
import { ABORT, CHANGE, COMPENSATION, RecordChain, TableRecord } from "../transaction/record.ts";
import { Changes } from "../transaction/changes.ts";
import type { PageUpdate } from "../page_update.ts";
import { recordsFrom } from "../location.ts";
import type { Unfinished } from "./replay.ts";

/** The before-images of one group's changes, in the order of the log. */
interface Undo {
  changes: Changes;
  previousLsns: number[];
  pages: number[];
}

function readUndo(log: Log, from: Position, lastLsn: number): Undo {
  const undo: Undo = { changes: new Changes(), previousLsns: [], pages: [] };
  const record = new TableRecord();
  for (const { lsn } of recordsFrom(log, from, record)) {
    if (record.type !== CHANGE) continue;
    record.addTo(undo.changes, record.before);
    undo.previousLsns.push(record.previousLsn);
    undo.pages.push(record.page);
    if (lsn >= lastLsn) break;
  }
  return undo;
}

/** Takes changes back, last first. A crash loses no progress: each step logs where to go on. */
function undoChanges(
  update: PageUpdate,
  { groups, undoNextLsn }: Unfinished,
  chain: RecordChain,
): void {
  const { record } = chain;
  for (const group of groups.toReversed()) {
    if (group.lsn > undoNextLsn) continue;
    const { changes, previousLsns, pages } = readUndo(update.log, group.position, undoNextLsn);
    update.logGroup((writer) => {
      chain.resume(writer, changes.size);
      for (let index = changes.count - 1; index >= 0; index--) {
        record.setChange(changes.bytes, changes.offsets[index]);
        record.page = pages[index];
        record.undoNextLsn = undoNextLsn = previousLsns[index];
        update.lastChangeLsn = chain.add(writer, COMPENSATION);
      }
      writer.endGroup(true);
    });
    update.undone += changes.count;
    update.apply(changes.sort());
    update.commitIfDue();
  }
}

/** Brings an update to the end of the log, and rolls back the transaction that is open there. */
export function recover(update: PageUpdate): void {
  const { unfinished, spoiled } = update.catchUp();
  if (!unfinished) return;
  const chain = new RecordChain(unfinished.id, unfinished.lastLsn);
  if (!spoiled.has(unfinished.id)) undoChanges(update, unfinished, chain);
  update.logGroup((writer) => {
    chain.resume(writer, 0);
    chain.add(writer, ABORT);
    writer.endGroup();
  });
  update.openTransaction = undefined;
}

/** Most of the work is done before the write lock is taken for the last records and the commit. */
export function checkpoint(update: PageUpdate): void {
  recover(update);
  update.apply(new Changes(), update.log.disk.now());
  update.pager.flush(Infinity);
  update.locked((writer) => {
    recover(update);
    update.commit(writer);
  });
}
