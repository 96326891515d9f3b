// What a transaction has read, so that its commit can tell whether anyone has changed it since.
import { WalError } from "../errors.ts";
import { KEY_AT, keyEnd } from "./changes.ts";
import { describeKey, type KeyRange } from "./keys.ts";
import type { TableSnapshot } from "./table_snapshot.ts";
import type { View } from "./view.ts";

/** Past this many keys and ranges, any change to any table counts as a conflict. */
const MAX_READS = 50_000;

export class ReadSet {
  private readonly keys = new Set<string>();
  private readonly ranges: KeyRange[] = [];

  constructor(readonly snapshot: TableSnapshot) {}

  /** `key` is as `keyText` gives it. */
  addKey(key: string): void {
    if (!this.overflowed) this.keys.add(key);
  }

  addRange(range: KeyRange): void {
    if (!this.overflowed) this.ranges.push(range);
  }

  /** Throws if `view`, which is up to date, differs from the snapshot in anything that was read. */
  validate(view: View): void {
    const { snapshot } = this;
    if (view !== snapshot.view || this.overflowed) {
      // The overlay no longer tells which keys have changed, only whether any has.
      const same = view.lastChangeLsn === snapshot.lastChangeLsn &&
        view.generation === snapshot.view.generation;
      if (!same) throw conflict("the tables were");
      return;
    }
    const { overlay } = view;
    if (overlay.version === snapshot.version) return;
    const rows = [
      this.keys.values().map((key) => overlay.get(key, Infinity)),
      ...this.ranges.map((range) => overlay.scan(range, false, Infinity)),
    ];
    for (const part of rows) {
      const row = part.find((row) => row !== undefined && row.version > snapshot.version);
      if (!row) continue;
      const key = row.bytes.subarray(row.at + KEY_AT, keyEnd(row.bytes, row.at));
      throw conflict(`${describeKey(key)} was`);
    }
  }

  private get overflowed(): boolean {
    return this.keys.size + this.ranges.length >= MAX_READS;
  }
}

function conflict(subject: string): WalError {
  const message = `${subject} changed while the transaction was open, so it was not committed; ` +
    "run it again";
  return new WalError("condition", message, { code: "conflict" });
}
