// Reads of one committed state of the tables. A snapshot shares the pages lock until it is closed.
import { WalError } from "../errors.ts";
import {
  type Bytes,
  type KeyBounds,
  KeyPacker,
  pastPrefix,
  rangeOf,
  TABLE_KEYS,
} from "./tree/keys.ts";
import type { Row } from "./tree/row.ts";
import type { Session } from "./session.ts";
import type { RowSource, ScanRequest } from "./tree/read.ts";
import type { View } from "./view.ts";

/** Which rows a scan gives. All bounds that are given apply, and `from` and `to` are inclusive. */
export interface ScanOptions extends KeyBounds {
  limit?: number;
  /** From the highest key down. `from` is still the lower bound. */
  reverse?: boolean;
}

/** A table that has rows. */
export interface TableSummary {
  name: string;
  rows: number;
}

export function scanRequest(space: Buffer, options: ScanOptions, now: number): ScanRequest {
  const { limit = Infinity, reverse = false } = options;
  if (!(limit === Infinity || (Number.isInteger(limit) && limit >= 0))) {
    throw new WalError("invalid", "a limit must be a whole number, zero or more");
  }
  return { ...rangeOf(space, options), skip: space.length, reverse, now, keysOnly: false };
}

/** What a scan reads from. It must stay usable until the scan ends. */
export interface ScanOwner {
  requireOpen(): void;
}

const DONE = { done: true, value: undefined } as const;

/** Iterates over rows. It is a class because a generator would take a third of a scan's time. */
export class RowIterator extends Iterator<Row, undefined> {
  private source?: RowSource;
  private owner?: ScanOwner;

  /** `open` is called for the first row, and `close` after the last if `open` was. */
  constructor(
    private left: number,
    private readonly open: () => [ScanOwner, RowSource],
    private readonly close?: () => void,
  ) {
    super();
  }

  next(): IteratorResult<Row, undefined> {
    if (this.left-- <= 0) return this.return();
    let value;
    try {
      if (this.source === undefined) [this.owner, this.source] = this.open();
      this.owner!.requireOpen();
      value = this.source.next();
    } catch (error) {
      this.return();
      throw error;
    }
    return value === undefined ? this.return() : { done: false, value };
  }

  override return(): IteratorResult<Row, undefined> {
    this.left = 0;
    this.source = undefined;
    this.close?.();
    return DONE;
  }
}

export class TableSnapshot implements ScanOwner {
  /** The last LSN that it sees. */
  readonly lsn: number;
  readonly view: View;
  readonly version: number;
  readonly lastChangeLsn: number;
  /** Rows expire as of when it was taken. */
  readonly now: number;
  private readonly keys = new KeyPacker();
  private readonly clock = { now: () => this.now };
  private closed = false;

  constructor(private readonly session: Session) {
    const view = this.view = session.share();
    view.retain();
    this.version = view.overlay.pin();
    this.lastChangeLsn = view.lastChangeLsn;
    this.lsn = session.log.end.lsn - 1;
    this.now = session.log.disk.now();
  }

  requireOpen(): void {
    if (this.closed) throw new WalError("closed", "the snapshot has been closed");
    this.session.requireOpen();
  }

  get(space: Buffer, key: Bytes): Buffer | undefined {
    this.requireOpen();
    const length = this.keys.pack(space, key);
    return this.view.get(this.keys.bytes, length, this.version, this.clock);
  }

  scan(space: Buffer, options: ScanOptions = {}, keysOnly = false): RowIterator {
    const request = { ...scanRequest(space, options, this.now), keysOnly };
    return new RowIterator(options.limit ?? Infinity, () => [this, this.rows(request)]);
  }

  rows(request: ScanRequest): RowSource {
    this.requireOpen();
    return this.view.scan(request, this.version);
  }

  count(space: Buffer, bounds?: KeyBounds): number {
    this.requireOpen();
    return this.view.count(rangeOf(space, bounds), this.version, this.now);
  }

  /** The tables that have rows, by name. It reads a few pages for each, however large. */
  tables(): TableSummary[] {
    const found: TableSummary[] = [];
    const request = { ...TABLE_KEYS, skip: 0, reverse: false, now: this.now, keysOnly: true };
    for (let row; (row = this.rows(request).next());) {
      const space = row.key.subarray(0, 1 + row.key[0]);
      found.push({ name: space.toString("utf8", 1), rows: this.count(space) });
      request.low = pastPrefix(space);
    }
    return found.sort((a, b) => a.name < b.name ? -1 : 1);
  }

  close(): void {
    if (this.closed) return;
    this.closed = true;
    this.view.overlay.unpin(this.version);
    this.view.release();
    this.session.lock.unshare();
  }
}
