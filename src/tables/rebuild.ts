// Builds a new page file from what can be believed of an old one, and from the log.
//
//     1  copy the rows of the good leaves
//     2  in each hole, replay the part of the log that has no gap between it and the pages
//     3  if an open transaction cannot be undone from the log alone, take it back here
//
// A row from step 2 is the last change to its key before the pages' position, so it is as true as a
// row from step 1, and a deleted key stays deleted.
import { WalError } from "../errors.ts";
import { MIB } from "../limits.ts";
import { Damage } from "../log/damage.ts";
import { GAP } from "../log/frame.ts";
import type { Log } from "../log/log.ts";
import type { Position } from "../log/position.ts";
import { Walker } from "../log/walker.ts";
import { compareBytes, NO_BYTES, u64 } from "../pages/fields.ts";
import type { OpenTransaction } from "../pages/header.ts";
import * as node from "../pages/node.ts";
import { overflowLinkAt, readOverflow } from "../pages/overflow.ts";
import { LSN_AT, PAGE_BYTES } from "../pages/page.ts";
import type { Pager } from "../pages/pager.ts";
import { changeExpiry, changeKind, Changes, KEY_AT, keyEnd, PUT } from "./changes.ts";
import { recordsFrom } from "./location.ts";
import { CHANGE, SYSTEM, TableRecord } from "./record.ts";
import { analyse, redo, type Standing } from "./replay.ts";
import { type Hole, holeOf, isInHole } from "./salvage.ts";
import { orDamage } from "./survey.ts";

const BATCH_BYTES = 4 * MIB;
/** Rows that come back in a larger hole are not counted, to bound memory. */
const MAX_COUNTED_ROWS = 1_000_000;

/** A repair is planned before the log's own damage has become gaps. */
export const PAST_DAMAGE = { onDamage(): void {} };

export interface History {
  /** From here to the place asked about, no table record is missing. */
  from: Position;
  /** True if that is all the way from the store's creation. */
  complete: boolean;
}

/** How far back from the LSN `before` the log is unbroken. It needs no key. */
export function historyBefore(log: Log, before: number): History {
  const { start, releasedSerial } = log.control;
  const history = { from: { ...start, salt: 0, offset: 0 }, complete: releasedSerial === 0 };
  const walker = new Walker(log);
  try {
    for (;;) {
      const frame = orDamage(() => walker.next());
      const isDamage = frame instanceof WalError;
      const lsn = isDamage ? frame.lsn : frame?.firstLsn;
      if (frame === undefined || (lsn ?? 0) >= before) return history;
      // What takes no LSN holds no change to a table.
      if (isDamage ? lsn === undefined : frame.kind !== GAP || frame.count === 0) continue;
      history.complete = false;
      history.from = frame instanceof Damage ? pastDamage(walker) : walker.position;
    }
  } finally {
    walker.close();
  }
}

function pastDamage(walker: Walker): Position {
  const frame = orDamage(() => walker.next());
  if (frame instanceof WalError) return pastDamage(walker);
  if (!frame || frame.kind === GAP) return walker.position;
  return { ...walker.position, offset: frame.offset, lsn: frame.firstLsn, serial: frame.serial };
}

/** A hole, with the keys that have been found for it. */
interface Tally extends Hole {
  fromLeaves: number;
  found?: Set<string>;
}

export class Rebuild {
  /** Rows that sound leaves hold and that cannot be copied. */
  private readonly lostRows: Hole[] = [];
  private readonly batch = new Changes();
  private holes: Tally[];
  /** Where the open transaction changed keys that its remaining records do not name. */
  private tainted: Hole[] = [];
  private taintedFrom = Infinity;
  private complete = false;

  /** `apply` takes each batch of changes to the new tree. */
  constructor(
    holes: Hole[],
    private readonly now: number,
    private readonly apply: (changes: Changes) => void,
  ) {
    this.holes = holes.map(tallyOf);
  }

  /** Call it first, if the open transaction has lost records from before the pages' position. */
  distrust(log: Log, { openTransaction, position, lastChangeLsn }: Standing): void {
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
    for (const hole of this.tainted) if (hole.low === NO_BYTES) hole.low = Buffer.of(0, 2);
    this.taintedFrom = id;
  }

  copyLeaves(pager: Pager, ids: number[]): void {
    const page = Buffer.alloc(PAGE_BYTES);
    for (const id of ids) {
      pager.readInto(id, page, 0);
      const mayBeTainted = u64(page, LSN_AT) >= this.taintedFrom;
      for (let index = 0, count = node.cellCount(page); index < count; index++) {
        const key = node.keyOf(page, index);
        if (!(mayBeTainted && holeOf(this.tainted, key))) this.copyRow(pager, page, index, key);
      }
    }
    this.holes = joined([...this.holes, ...[...this.lostRows, ...this.tainted].map(tallyOf)]);
    this.flush();
  }

  /** Fills the holes from the log, as far as the pages' position. */
  replay(log: Log, { position, openTransaction }: Standing): void {
    if (this.holes.length === 0) return;
    const skipped = this.taintedFrom === Infinity ? undefined : openTransaction;
    const { from, complete } = historyBefore(log, skipped?.id ?? position.lsn);
    const state = { position: from, lastChangeLsn: 0 };
    const analysis = analyse(log, state, { ...PAST_DAMAGE, beforeSerial: position.serial });
    if (skipped) analysis.spoiled.add(skipped.id);
    redo(log, state, { ...analysis, end: position }, BATCH_BYTES, ({ bytes, offsets }) => {
      for (const at of offsets) this.addIfInHole(bytes, at);
    }, PAST_DAMAGE);
    this.flush();
    this.complete = complete;
  }

  /** Puts back the before-images that the open transaction's remaining records hold. */
  revert(log: Log, state: Standing): void {
    const spoiled = new Set([state.openTransaction!.id]);
    const analysis = { end: state.position, spoiled, irreversible: false };
    redo(log, state, analysis, BATCH_BYTES, (changes) => this.apply(changes.sort()), PAST_DAMAGE);
  }

  /** The holes that are still short of rows, each with how many it lacks if that is known. */
  get lost(): Hole[] {
    if (this.complete) return [];
    return this.holes.flatMap(({ low, high, rows, found, fromLeaves }) => {
      const lacking = rows === undefined ? undefined : rows - (found?.size ?? fromLeaves);
      return lacking === 0 ? [] : [{ low, high, rows: lacking! > 0 ? lacking : undefined }];
    });
  }

  private copyRow(pager: Pager, page: Buffer, index: number, key: Buffer): void {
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
    if (hole) hole.fromLeaves++;
    hole?.found?.add(key.toString("latin1"));
    this.batch.add(PUT, key, 0, key.length, value, 0, value.length, node.expiryOf(page, cell));
    if (this.batch.size >= BATCH_BYTES) this.flush();
  }

  private addIfInHole(bytes: Buffer, at: number): void {
    const key = bytes.subarray(at + KEY_AT, keyEnd(bytes, at));
    const hole = holeOf(this.holes, key);
    if (!hole) return;
    // An expired row may have been dropped from the pages, and so be no part of the hole's count.
    const counts = changeKind(bytes, at) === PUT && changeExpiry(bytes, at) > this.now;
    hole.found?.[counts ? "add" : "delete"](key.toString("latin1"));
    this.batch.copy(bytes, at);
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

function tallyOf(hole: Hole): Tally {
  const found = (hole.rows ?? Infinity) <= MAX_COUNTED_ROWS ? new Set<string>() : undefined;
  return { ...hole, fromLeaves: 0, found };
}

/** Puts holes in order. Those that overlap become one, whose number of rows is unknown. */
function joined(holes: Tally[]): Tally[] {
  const result: Tally[] = [];
  for (const hole of holes.sort((a, b) => compareBytes(a.low, b.low))) {
    const last = result.at(-1);
    if (!last || !isInHole(last, hole.low)) result.push(hole);
    else {
      const high = hole.high && (isInHole(last, hole.high) ? last.high : hole.high);
      result[result.length - 1] = tallyOf({ low: last.low, high });
    }
  }
  return result;
}
