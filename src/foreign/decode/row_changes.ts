// Turns a key-value system's changes into the lines that `import` reads.
import type { Fields } from "../format.ts";
import { bytesOf, setBytes } from "./fields.ts";

/** A put, or the deletion of a key or of the keys from `key` up to `end`. An empty `end` has no bound. */
export interface RowChange {
  table: string;
  key: Buffer;
  value?: Buffer;
  end?: Buffer;
}

export function rowChange(table: string, fields: Fields, isPut: boolean): RowChange {
  const [key, value, end] = ["key", "value", "end"].map((name) => bytesOf(fields, name));
  return { table, key: key!, value: isPut ? value : undefined, end };
}

/**
 * An import cannot delete a range, so a first pass finds the ranges, and a put that a later range
 * covers becomes a deletion. `changes` must give the same changes both times.
 */
export function* rowLines(changes: () => Iterable<RowChange>): Generator<Fields> {
  const ranges: (RowChange & { after: number })[] = [];
  let count = 0;
  for (const change of changes()) {
    if (change.end) ranges.push({ ...change, after: count });
    count++;
  }
  count = 0;
  for (const { table, key, value, end } of changes()) {
    const at = count++;
    if (end) continue;
    const isCovered = value &&
      ranges.some((range) =>
        range.after > at && range.table === table && key.compare(range.key) >= 0 &&
        (range.end!.length === 0 || key.compare(range.end!) < 0)
      );
    const line: Fields = { type: value && !isCovered ? "row" : "delete", table };
    setBytes(line, "key", key);
    if (line.type === "row") setBytes(line, "value", value!);
    yield line;
  }
}
