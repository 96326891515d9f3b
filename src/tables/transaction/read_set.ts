// What a transaction has read, so that its commit can tell whether anyone has changed it since.
import { WalError } from "../../errors.ts";
import { MIB } from "../../limits.ts";
import { KEY_AT, keyEnd } from "./changes.ts";
import { describeKey, type KeyRange } from "../tree/keys.ts";
import type { Session } from "../session.ts";
import { TableSnapshot } from "../table_snapshot.ts";
import type { View } from "../view.ts";

/** Past this many keys and ranges, any change to any table counts as a conflict. */
const MAX_READS = 50_000;
/** The most of the rows that were read that is read again to take a digest of them. */
const MAX_DIGESTED_BYTES = 64 * MIB;

export class ReadSet {
  private readonly keys = new Set<string>();
  private readonly ranges: KeyRange[] = [];
  /** The state in which all the reads are known to hold. It may have been closed. */
  private latest: TableSnapshot;
  private isOpen = true;
  /** Set once a read is known to be out of date. */
  staleBy: unknown;
  /** Taken by `pause`, since a checkpoint may then clear the overlay that tells what has changed. */
  private paused?: { digest: string; history: number };

  constructor(private readonly session: Session) {
    this.latest = new TableSnapshot(session);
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

  /** Lets go of the pages lock until the next read. */
  pause(): void {
    if (!this.isOpen) return;
    try {
      this.renew();
      const digest = this.digestIn(this.latest.view);
      if (digest) this.paused = { digest, history: this.history };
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
    const fresh = new TableSnapshot(this.session);
    try {
      this.validate(fresh.view);
    } catch (error) {
      fresh.close();
      throw this.staleBy = error;
    }
    this.latest.close();
    this.latest = fresh;
    this.isOpen = true;
    this.paused = undefined;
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
      if (!same && !this.readsAgreeWith(view)) throw conflict("the tables were");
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

  /** A truncation, a repair or a restore starts a new history, in which no earlier read counts. */
  private get history(): number {
    return this.session.log.control.generations.history;
  }

  private readsAgreeWith(view: View): boolean {
    const { paused } = this;
    return paused?.history === this.history && paused.digest === this.digestIn(view);
  }

  /** A digest of what the reads would give in `view`; undefined if that is too much to tell. */
  private digestIn(view: View): string | undefined {
    if (this.overflowed || view.unsettled) return;
    const hash = process.getBuiltinModule("node:crypto").createHash("sha256");
    const keys = Array.from(this.keys, (key) => ({
      low: Buffer.from(key, "latin1"),
      high: Buffer.from(`${key}\0`, "latin1"),
    }));
    const all = { skip: 0, reverse: false, now: this.latest.now, keysOnly: false };
    let bytes = 0;
    for (const range of [...keys, ...this.ranges]) {
      const rows = view.scan({ ...range, ...all }, view.overlay.version);
      for (let row; (row = rows.next());) {
        const { key, value, expires, time } = row;
        if ((bytes += key.length + value.length) > MAX_DIGESTED_BYTES) return;
        hash.update(`${key.length} ${value.length} ${expires} ${time};`).update(key).update(value);
      }
    }
    return hash.digest("hex");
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
