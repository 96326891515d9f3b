// The undo pass of ARIES, and the checkpoint, which is a recovery that commits its pages.
import type { Log, Position } from "../../log/mod.ts";
import { Chain } from "./chain.ts";
import { Changes } from "../transaction/changes.ts";
import type { Draft } from "../tree/draft.ts";
import { recordsFrom } from "../location.ts";
import { ABORT, CHANGE, COMPENSATION, TableRecord } from "../transaction/record.ts";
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
function undoChanges(draft: Draft, { groups, undoNextLsn }: Unfinished, chain: Chain): void {
  const { record } = chain;
  for (const group of groups.toReversed()) {
    if (group.lsn > undoNextLsn) continue;
    const { changes, previousLsns, pages } = readUndo(draft.log, group.position, undoNextLsn);
    draft.logGroup((writer) => {
      chain.resume(writer, changes.size);
      for (let index = changes.count - 1; index >= 0; index--) {
        record.setChange(changes.bytes, changes.offsets[index]);
        record.page = pages[index];
        record.undoNextLsn = undoNextLsn = previousLsns[index];
        draft.lastChangeLsn = chain.add(writer, COMPENSATION);
      }
      writer.endGroup(true);
    });
    draft.undone += changes.count;
    draft.apply(changes.sort());
    draft.commitIfDue();
  }
}

/** Brings a draft to the end of the log, and rolls back the transaction that is open there. */
export function recover(draft: Draft): void {
  const { unfinished, spoiled } = draft.catchUp();
  if (!unfinished) return;
  const chain = new Chain(unfinished.id, unfinished.lastLsn);
  if (!spoiled.has(unfinished.id)) undoChanges(draft, unfinished, chain);
  draft.logGroup((writer) => {
    chain.resume(writer, 0);
    chain.add(writer, ABORT);
    writer.endGroup();
  });
  draft.openTransaction = undefined;
}

/** Most of the work is done before the write lock is taken for the last records and the commit. */
export function checkpoint(draft: Draft): void {
  recover(draft);
  draft.apply(new Changes(), draft.log.disk.now());
  draft.pager.flush(Infinity);
  draft.locked((writer) => {
    recover(draft);
    draft.commit(writer);
  });
}
