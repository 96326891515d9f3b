// Puts a transaction in the log.
//
//     small   one group: begin, changes, entries, system rows, commit. It touches no page.
//     large   a group with the begin; then groups of changes, each applied to the pages once it is
//             logged; then a group with the entries, the system rows and the commit.
import type { Consent, EntrySpool, LogWriter, Origin } from "../../log/mod.ts";
import { Chain } from "../recovery/chain.ts";
import type { ChangeSpool } from "./change_spool.ts";
import { changeEnd, type Changes, KEY_AT, keyEnd } from "./changes.ts";
import { batchBytesOf, type Draft, lockedBy } from "../tree/draft.ts";
import { CHANGE } from "./record.ts";
import type { Session } from "../session.ts";
import { RowFinder } from "../tree/read.ts";
import { MAX_HELD_VALUE_BYTES, type View } from "../view.ts";

/** What a transaction logs with its commit, beside its changes to tables and blocks. */
export interface Ending {
  origin: Origin | undefined;
  system?: Changes;
  entries?: EntrySpool;
  firstEntryLsn?: number;
}

/** Room for a change's before-image and its numbers, for the log's choice of segment. */
const LOGGED_BYTES_A_BYTE = 2;
const BEGIN_AND_COMMIT_BYTES = 64;

function addEnding(writer: LogWriter, chain: Chain, { origin, system, entries }: Ending): void {
  if (entries) writer.addSpooled(entries);
  if (system) chain.addSystem(writer, system);
  if (chain.id !== 0) chain.commit(writer, origin);
  writer.endGroup();
}

/** Adds a small transaction to the group commit. `changes` are sorted. */
export function commitSmall(
  session: Session,
  writer: LogWriter,
  view: View,
  changes: Changes,
  ending: Ending,
  chain = new Chain(),
): void {
  const { bytes, offsets } = changes;
  // Damage that is met before anything is added fails this job alone.
  if (offsets.length === 1) view.expiryOf(bytes, offsets[0] + KEY_AT, keyEnd(bytes, offsets[0]));
  // Long values are not kept in memory: the view finds this commit in the log like any other.
  const kept = changes.size <= MAX_HELD_VALUE_BYTES ||
    offsets.every((at) => changeEnd(bytes, at) - at <= MAX_HELD_VALUE_BYTES);
  if (!kept) writer.commit();
  const logged = LOGGED_BYTES_A_BYTE * changes.size + (ending.system?.size ?? 0);
  writer.beginGroup(offsets.length > 0, logged + BEGIN_AND_COMMIT_BYTES);
  chain.reset();
  if (offsets.length > 0) chain.begin(writer);
  for (const at of offsets) {
    chain.record.setChange(bytes, at);
    view.describeBefore(chain.record);
    view.lastChangeLsn = chain.add(writer, CHANGE);
  }
  addEnding(writer, chain, ending);
  chain.reset();
  if (!kept) return writer.commit();
  session.publish(writer, view, changes);
  if (ending.system) session.publish(writer, view, ending.system);
}

/** Commits a large transaction, and returns its last LSN. The caller holds the exclusive lock. */
export function commitLarge(
  session: Session,
  consent: Consent,
  spool: ChangeSpool,
  steps: { validate(view: View): void; ending(writer: LogWriter): Ending },
): number {
  const locked = lockedBy(session.access, consent);
  session.settle(locked);
  const chain = locked((writer) => {
    steps.validate(session.lockedView(writer));
    return beginLarge(writer);
  });
  let committedLsn = 0;
  try {
    session.change(locked, (draft) => {
      draft.catchUp();
      applyLarge(draft, chain, spool);
      locked((writer) => {
        const ending = steps.ending(writer);
        endLarge(draft, chain, ending);
        committedLsn = writer.nextLsn - 1;
        if (ending.system) draft.apply(ending.system);
        draft.commit(writer);
      });
    });
  } catch (error) {
    // With its commit in the log it has succeeded, and the next recovery finishes the pages.
    if (committedLsn > 0) return committedLsn;
    try {
      session.access.consent();
      session.checkpoint(locked);
    } catch {
      // The next recovery rolls it back, and the first failure is the one to report.
    }
    throw error;
  }
  return committedLsn;
}

/** Logs the begin of a large transaction, which from then on keeps other table writers out. */
function beginLarge(writer: LogWriter): Chain {
  const chain = new Chain();
  writer.beginGroup(true, BEGIN_AND_COMMIT_BYTES);
  chain.begin(writer);
  writer.endGroup(true);
  writer.commit();
  return chain;
}

/** Logs and applies all changes of a large transaction. */
function applyLarge(draft: Draft, chain: Chain, spool: ChangeSpool): void {
  // Appends wait while a group is logged, so groups are a fraction of what memory would allow.
  const groupBytes = batchBytesOf(draft.log) / 2;
  for (const chunk of spool.chunks(groupBytes)) {
    for (let from = 0, to: number; from < chunk.count; from = to) {
      to = draft.logGroup((writer) =>
        logChanges(writer, draft, chain, chunk, from, 2 * groupBytes)
      );
      draft.apply(chunk.slice(from, to));
      draft.commitIfDue();
    }
  }
  // A full disk should stop the transaction now, not the pages after it has committed.
  draft.pager.flush(Infinity);
}

/** Logs one group, and returns the index after it. Undo holds a group's before-images in memory. */
function logChanges(
  writer: LogWriter,
  draft: Draft,
  chain: Chain,
  { bytes, offsets, size }: Changes,
  index: number,
  maxBeforeBytes: number,
): number {
  const { record } = chain;
  const finder = new RowFinder(draft.pager);
  chain.resume(writer, size);
  for (let total = 0; index < offsets.length && total < maxBeforeBytes; index++) {
    record.setChange(bytes, offsets[index]);
    finder.describeBefore(draft.root, record, Infinity);
    total += record.before.end - record.before.start;
    draft.lastChangeLsn = chain.add(writer, CHANGE);
  }
  writer.endGroup(true);
  return index;
}

/** Logs the last group of a large transaction. It is committed when this returns. */
function endLarge(draft: Draft, chain: Chain, ending: Ending): void {
  draft.logGroup((writer) => {
    chain.resume(writer, BEGIN_AND_COMMIT_BYTES + (ending.system?.size ?? 0));
    addEnding(writer, chain, ending);
  });
  draft.openTransaction = undefined;
}
