import { cloneRange, compareBytes } from "../../pages/mod_header.ts";
import {
  changeEnd,
  changeExpiry,
  changeKind,
  DELETE,
  KEY_AT,
  keyEnd,
} from "../transaction/changes.ts";
import { type Row, rowOf, sizedRowOf } from "./row.ts";
import type { RowSource, ScanRequest } from "./read.ts";

/** A row as a change leaves it. Without a value, it hides the row of that key underneath. */
export type ChangedRow = Row | { key: Buffer; value?: undefined };

/** Copies a packed change out as a scan should see it. */
export function changedRow(bytes: Buffer, at: number, request: ScanRequest): ChangedRow {
  const valueAt = keyEnd(bytes, at);
  const key = cloneRange(bytes, at + KEY_AT + request.skip, valueAt);
  const expires = changeExpiry(bytes, at);
  if (changeKind(bytes, at) === DELETE || expires <= request.now) return { key };
  const end = changeEnd(bytes, at);
  if (request.keysOnly) return sizedRowOf(key, end - valueAt, expires);
  return rowOf(key, cloneRange(bytes, valueAt, end), expires);
}

/** Lays changes over rows. Both come in the order of the scan. */
export function mergeRows(
  rows: RowSource,
  changes: Iterator<ChangedRow>,
  reverse: boolean,
): RowSource {
  let change: ChangedRow | undefined = changes.next().value;
  if (change === undefined) return rows;
  let row: Row | undefined;
  return {
    next(): Row | undefined {
      for (;;) {
        row ??= rows.next();
        const current = row;
        const changed = change;
        let order = -1;
        if (changed) {
          order = current ? compareBytes(current.key, changed.key) * (reverse ? -1 : 1) : 1;
        }
        if (order <= 0) row = undefined;
        if (order < 0) return current;
        change = changes.next().value;
        if (changed!.value !== undefined) return changed as Row;
      }
    },
  };
}
