// What a transaction has read, so that its commit can tell whether anyone has changed it since.
import { WalError } from "../../errors.ts";
import { KEY_AT, keyEnd } from "./changes.ts";
import { describeKey, type KeyRange } from "../tree/keys.ts";
import type { TableSnapshot } from "../table_snapshot.ts";
import type { View } from "../view.ts";

/** Past this many keys and ranges, any change to any table counts as a conflict. */
const MAX_READS = 50_000;

export class ReadSet {
  private readonly keys = new Set<string>();
  private readonly ranges: KeyRange[] = [];
  /** The state in which all the reads are known to hold. It may have been closed. */
  private latest: TableSnapshot;
  private isOpen = true;
  /** Set once a read is known to be out of date. */
  staleBy: unknown;

  constructor(private readonly openSnapshot: () => TableSnapshot) {
    this.latest = openSnapshot();
  }

  /** The last LSN that the reads have seen. */
  get lsn(): number {
    return this.latest.lsn;
  }

  /** After `pause` it opens a new snapshot, and throws if that differs in anything that was read. */
  get snapshot(): TableSnapshot {
    if (!this.isOpen) this.renew();
    return this.latest;
  }

  /** Lets go of the pages lock for now. Only a change from here on can cause a needless conflict. */
  pause(): void {
    if (!this.isOpen) return;
    try {
      this.renew();
    } catch (error) {
      this.staleBy = error;
    }
    this.close();
  }

  close(): void {
    this.latest.close();
    this.isOpen = false;
  }

  private renew(): void {
    const fresh = this.openSnapshot();
    try {
      this.validate(fresh.view);
    } catch (error) {
      fresh.close();
      throw this.staleBy = error;
    }
    this.latest.close();
    this.latest = fresh;
    this.isOpen = true;
  }

  /** `key` is as `keyText` gives it. */
  addKey(key: string): void {
    if (!this.overflowed) this.keys.add(key);
  }

  addRange(range: KeyRange): void {
    if (!this.overflowed) this.ranges.push(range);
  }

  /** Throws if `view`, which is up to date, differs from the snapshot in anything that was read. */
  validate(view: View): void {
    if (this.staleBy !== undefined) throw this.staleBy;
    const snapshot = this.latest;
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
