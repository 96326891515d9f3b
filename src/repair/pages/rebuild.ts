// Builds a new page file from what can be believed of an old one, and from the log.
//
//     1  copy the rows of the leaves that were salvaged
//     2  in each hole, replay the log as far as the pages' position
//     3  if an open transaction cannot be undone from the log alone, take it back here
//
// A row from step 2 is proven if the log is unbroken from its record to the pages. An earlier one is
// kept as a row in doubt, unless a proven leaf or the hole's count shows that it had been deleted.
import {
  analyse,
  BLOCK_SPACE,
  CHANGE,
  Changes,
  DELETE,
  type History,
  orDamage,
  PAST_DAMAGE,
  PUT,
  recordsFrom,
  redo,
  type RedoState,
  startOf,
  SYSTEM,
  TableRecord,
} from "../../tables/mod.ts";
import { WalError } from "../../errors.ts";
import { MIB } from "../../limits.ts";
import type { Log } from "../../log/mod.ts";
import {
  compareBytes,
  LSN_AT,
  NEVER,
  NO_BYTES,
  type OpenTransaction,
  PAGE_BYTES,
  u64,
} from "../../pages/mod_header.ts";
import { node, overflowLinkAt, type Pager, readOverflow } from "../../pages/mod.ts";
import { type Hole, holeOf, type Leaf } from "./salvage.ts";
import { HoleCount } from "./hole_count.ts";

const BATCH_BYTES = 4 * MIB;

/** System rows sort first, and blocks next. */
function isAmongSystemRows(key: Buffer): boolean {
  return compareBytes(key, BLOCK_SPACE) < 0;
}

export class Rebuild {
  /** Rows that sound leaves hold and that cannot be copied. */
  private readonly lostRows: Hole[] = [];
  /** The keys from the first to the last of each proven leaf in a hole. */
  private readonly provenRanges: Hole[] = [];
  private readonly batch = new Changes();
  private holes: HoleCount[];
  /** Where the open transaction changed keys that its remaining records do not name. */
  private tainted: Hole[] = [];
  private taintedFrom = Infinity;

  /** `history` is given if `replay` will follow. `apply` takes each batch of changes to the new tree. */
  constructor(
    holes: Hole[],
    private readonly history: History | undefined,
    private readonly now: number,
    private readonly apply: (changes: Changes) => void,
  ) {
    this.holes = holes.map((hole) => new HoleCount(hole));
  }

  /** Call it first, if the open transaction has lost records from before the pages' position. */
  distrust(log: Log, { openTransaction, position, lastChangeLsn }: RedoState): void {
    const { id, from } = openTransaction as OpenTransaction;
    const record = new TableRecord();
    // Its changes are logged in key order, so the keys on each side of a gap bound the lost ones.
    let low = NO_BYTES, lastLsn = id;
    const options = { ...PAST_DAMAGE, beforeSerial: position.serial };
    for (const { lsn } of recordsFrom(log, from, record, options)) {
      if (record.type === SYSTEM || record.transaction !== id) continue;
      if (record.type !== CHANGE && record.previousLsn === lastLsn) lastLsn = lsn;
      if (record.type !== CHANGE) continue;
      const key = Buffer.from(record.key.subarray(record.keyStart, record.keyEnd));
      if (record.previousLsn !== lastLsn) this.tainted.push({ low, high: key });
      [low, lastLsn] = [successorOf(key), lsn];
    }
    if (lastLsn < lastChangeLsn) this.tainted.push({ low });
    // System rows sort first, and are never part of an open transaction.
    for (const hole of this.tainted) if (hole.low === NO_BYTES) hole.low = BLOCK_SPACE;
    this.taintedFrom = id;
  }

  copyLeaves(pager: Pager, leaves: Leaf[]): void {
    const page = Buffer.alloc(PAGE_BYTES);
    for (const { id, standing } of leaves) {
      pager.readInto(id, page, 0);
      const count = node.cellCount(page);
      const range = { low: node.keyOf(page, 0), high: successorOf(node.keyOf(page, count - 1)) };
      const isProven = standing === "proven" ||
        (standing === "unproven" && this.replayUpdates(range.low, u64(page, LSN_AT)));
      const hole = holeOf(this.holes, range.low);
      if (!isProven && this.hasAllChanges(hole!)) continue;
      const mayBeTainted = u64(page, LSN_AT) >= this.taintedFrom;
      if (isProven && !mayBeTainted && (hole || this.tainted.length > 0)) {
        this.provenRanges.push(range);
      }
      for (let index = 0; index < count; index++) {
        const key = node.keyOf(page, index);
        if (mayBeTainted && holeOf(this.tainted, key)) continue;
        this.copyRow(pager, page, index, key, isProven);
      }
    }
    this.provenRanges.sort((a, b) => compareBytes(a.low, b.low));
    const more = [...this.lostRows, ...this.tainted].map((hole) => new HoleCount(hole));
    this.holes = HoleCount.joined([...this.holes, ...more]);
    this.flush();
  }

  /** Fills the holes from the log, as far as the pages' position. */
  replay(log: Log, { position, openTransaction }: RedoState): void {
    if (this.holes.length === 0) return;
    const { rowsFrom, cursorsFrom } = this.history!;
    const start = startOf(log);
    const options = { ...PAST_DAMAGE, beforeSerial: position.serial };
    const { spoiled, unfinished } = analyse(log, { position: start, lastChangeLsn: 0 }, options);
    // A transaction that the pages do not have open has lost its end, and may not have committed.
    if (unfinished && unfinished.id !== openTransaction?.id) spoiled.add(unfinished.id);
    if (this.taintedFrom !== Infinity) spoiled.add(openTransaction!.id);
    const record = new TableRecord();
    for (const { serial } of recordsFrom(log, start, record, options)) {
      if (!record.hasKey || spoiled.has(record.transaction)) continue;
      this.addIfInHole(record, serial >= (record.type === SYSTEM ? cursorsFrom : rowsFrom).serial);
    }
    this.flush();
    for (const hole of this.holes) hole.isReplayed = this.hasAllChanges(hole);
  }

  /** Call it last. It takes out the rows in doubt that the counts show to have been deleted. */
  finish(): { lost: Hole[]; doubts: Hole[] } {
    for (const key of this.holes.flatMap((hole) => hole.takeDeletedKeys())) {
      this.batch.add(DELETE, key, 0, key.length, NO_BYTES, 0, 0, NEVER);
    }
    this.flush();
    return {
      lost: this.holes.flatMap(({ lost }) => lost ?? []),
      doubts: this.holes.flatMap(({ doubt }) => doubt ?? []),
    };
  }

  /** Puts back the before-images that the open transaction's remaining records hold. */
  revert(log: Log, state: RedoState): void {
    const spoiled = new Set([state.openTransaction!.id]);
    const analysis = { end: state.position, spoiled, irreversible: false };
    redo(log, state, analysis, BATCH_BYTES, (changes) => this.apply(changes.sort()), PAST_DAMAGE);
  }

  private hasAllChanges({ low }: Hole): boolean {
    return (isAmongSystemRows(low) ? this.history?.hasAllCursors : this.history?.hasAllRows) ??
      false;
  }

  /** Whether the log has every change since a leaf was written, so that an old version does no harm. */
  private replayUpdates(firstKey: Buffer, writtenAtLsn: number): boolean {
    if (!this.history) return false;
    // A cursor's move takes no LSN, so one may lie between that LSN and the next.
    return isAmongSystemRows(firstKey)
      ? writtenAtLsn >= this.history.cursorsFrom.lsn
      : writtenAtLsn + 1 >= this.history.rowsFrom.lsn;
  }

  private copyRow(pager: Pager, page: Buffer, index: number, key: Buffer, isProven: boolean): void {
    const cell = node.cellAt(page, index);
    const at = node.valueAt(page, cell);
    const value = node.overflows(page, cell)
      ? orDamage(() => readOverflow(pager, overflowLinkAt(page, at)))
      : page.subarray(at, node.cellAt(page, index + 1));
    const hole = holeOf(this.holes, key);
    if (value instanceof WalError) {
      if (!hole) this.lostRows.push({ low: key, high: successorOf(key), rows: 1 });
      return;
    }
    hole?.add(key, isProven, "leaf");
    this.batch.add(PUT, key, 0, key.length, value, 0, value.length, node.expiryOf(page, cell));
    if (this.batch.size >= BATCH_BYTES) this.flush();
  }

  private addIfInHole(record: TableRecord, isProven: boolean): void {
    const { after } = record;
    const key = record.key.subarray(record.keyStart, record.keyEnd);
    const hole = holeOf(this.holes, key);
    if (!hole || (!isProven && holeOf(this.provenRanges, key))) return;
    // An expired row may have been dropped from the pages, and so be no part of the hole's count.
    if (after.present && after.expiry > this.now) hole.add(key, isProven, "log");
    else hole.remove(key);
    record.addTo(this.batch, after);
    if (this.batch.size >= BATCH_BYTES) this.flush();
  }

  private flush(): void {
    this.apply(this.batch.sort());
    this.batch.clear();
  }
}

function successorOf(key: Buffer): Buffer {
  return Buffer.concat([key, Buffer.of(0)]);
}
