// The committed tables as one process sees them: one state of the page file, and over it the
// records that the log has after it.
import { shellPath, WalError } from "../errors.ts";
import { KIB, MIB } from "../limits.ts";
import { type Log, MORE, OPEN, type Position, RESUMED } from "../log/mod.ts";
import { cloneRange, type PageHeader, type Subtree } from "../pages/mod_header.ts";
import type { Pager } from "../pages/mod.ts";
import {
  type ChangeAt,
  changeEnd,
  changeExpiry,
  changeKind,
  Changes,
  DELETE,
  KEY_AT,
  keyEnd,
  SPOOLED,
} from "./transaction/changes.ts";
import type { KeyRange } from "./tree/keys.ts";
import { isBackup, recordsFrom } from "./location.ts";
import { changedRow, mergeRows } from "./tree/merge_rows.ts";
import { Overlay } from "./overlay.ts";
import { CHANGE, COMMIT, SYSTEM, TableRecord, UNRECORDED } from "./transaction/record.ts";
import { analyse, redo, requireReversible } from "./recovery/replay.ts";
import type { Clock } from "./tree/row.ts";
import { countRows, RowFinder, type RowSource, type ScanRequest, TreeScan } from "./tree/read.ts";

/** A longer value stays in the log, and the overlay only notes where it is. */
export const MAX_HELD_VALUE_BYTES = 64 * KIB;
/** A transaction of one group is never undone, so a longer before-image is not worth reading. */
const MAX_RECORDED_BYTES = 2 * KIB;
/** How much of an interrupted transaction a reader may load when it cannot run a recovery. */
const MAX_RESOLVED_BYTES = 64 * MIB;
/** A backup is never recovered in place, so it has no other way to be read. */
const MAX_RESOLVED_BACKUP_BYTES = 1024 * MIB;
const BATCH_BYTES = MIB;

export class View {
  readonly overlay = new Overlay();
  readonly header: PageHeader;
  readonly generation: number;
  /** The head's tag when the page file was last known to be in this state. */
  pagesTag: number;
  /** The overlay has the records before this position. */
  end: Position;
  lastChangeLsn: number;
  /**
   * The log holds a large transaction that the pages do not hold whole: it is under way, or it was
   * interrupted. System rows are right all the same; tables need a recovery or `resolve`.
   */
  unsettled: boolean;

  private readonly root: Subtree;
  private readonly finder: RowFinder;
  private readonly record = new TableRecord();
  private resolvedSerial = 0;
  private users = 1;

  /** The view closes `pager` when its last user releases it. */
  constructor(private readonly log: Log, readonly pager: Pager, pagesTag: number) {
    const header = this.header = pager.header;
    this.generation = log.generation;
    this.pagesTag = pagesTag;
    this.root = header.root;
    this.end = header.position;
    this.lastChangeLsn = header.lastChangeLsn;
    this.unsettled = header.openTransaction !== undefined;
    this.finder = new RowFinder(pager);
  }

  retain(): void {
    this.users++;
  }

  release(): void {
    if (--this.users === 0) this.pager.close();
  }

  /** Takes in what was committed up to the end of the log. */
  catchUp(): void {
    const { log, record } = this;
    if (this.end.serial >= log.head.acked.serial) return;
    const { end } = log;
    const batches = [new Changes()];
    let { unsettled, lastChangeLsn } = this;
    let previousLsn = 0;
    for (const logged of recordsFrom(log, this.end, record, { beforeSerial: end.serial })) {
      const { type, after } = record;
      if (type !== SYSTEM) {
        unsettled ||= isOfLargeTransaction(logged.flags) || record.previousLsn !== previousLsn;
        previousLsn = type === COMMIT ? 0 : logged.lsn;
        if (unsettled || type !== CHANGE) continue;
        lastChangeLsn = logged.lsn;
      }
      if (batches.at(-1)!.size > BATCH_BYTES) batches.push(new Changes());
      if (type === SYSTEM || after.end - after.start <= MAX_HELD_VALUE_BYTES) {
        record.addTo(batches.at(-1)!, after);
      } else addPlace(batches.at(-1)!, record, logged);
    }
    for (const changes of batches) if (changes.count > 0) this.overlay.add(changes);
    this.end = end;
    this.lastChangeLsn = lastChangeLsn;
    this.unsettled = unsettled || previousLsn !== 0;
  }

  /** Works out the committed tables from the log, for a reader that cannot run recovery. */
  resolve(): void {
    const { log, header } = this;
    if (this.resolvedSerial === this.end.serial) return;
    const analysis = analyse(log, header);
    requireReversible(log, header, analysis);
    if (analysis.unfinished) analysis.spoiled.add(analysis.unfinished.id);
    const limit = isBackup(log) ? MAX_RESOLVED_BACKUP_BYTES : MAX_RESOLVED_BYTES;
    let total = 0;
    const batches: Changes[] = [];
    const { lastChangeLsn } = redo(log, header, analysis, BATCH_BYTES, (changes) => {
      if ((total += changes.size) > limit) throw needsRecovery(log);
      batches.push(changes.clone());
    });
    for (const changes of batches) this.overlay.add(changes);
    this.lastChangeLsn = lastChangeLsn;
    this.end = analysis.end;
    this.resolvedSerial = this.end.serial;
  }

  /** The value of the first `length` bytes of `key`, as a copy. */
  get(key: Buffer, length: number, version: number, clock: Clock): Buffer | undefined {
    const change = this.changeOf(key, 0, length, version);
    if (change) return valueOf(this.whole(change), clock.now());
    const { finder } = this;
    if (!finder.find(this.root, key, 0, length)) return;
    return finder.expires && finder.expiry <= clock.now() ? undefined : finder.takeValue();
  }

  /** When a row expires or expired; undefined if there is none. Its value is not read. */
  expiryOf(key: Buffer, start: number, end: number): number | undefined {
    const change = this.changeOf(key, start, end, this.overlay.version);
    if (change) return isLive(change, -1) ? changeExpiry(change.bytes, change.at) : undefined;
    return this.finder.find(this.root, key, start, end) ? this.finder.expiry : undefined;
  }

  /** Sets the page and the before-image of a change in a transaction of one group. */
  describeBefore(record: TableRecord, omitsValue = false): void {
    const maxBytes = omitsValue ? -1 : MAX_RECORDED_BYTES;
    const { key, keyStart, keyEnd, before } = record;
    const change = this.changeOf(key, keyStart, keyEnd, this.overlay.version);
    this.finder.describeBefore(this.root, record, change ? -1 : maxBytes);
    if (!change) return;
    before.setChange(change.bytes, change.at);
    const isLong = before.present && before.end - before.start > maxBytes;
    if (isLong || changeKind(change.bytes, change.at) === SPOOLED) before.clear(UNRECORDED);
  }

  scan(request: ScanRequest, version: number): RowSource {
    const rows = new TreeScan(this.pager, this.root, request);
    if (this.overlay.size === 0) return rows;
    const changes = this.overlay.scan(request, request.reverse, version).map((change) => {
      const { bytes, at } = request.keysOnly ? change : this.whole(change);
      const row = changedRow(bytes, at, request);
      return changeKind(bytes, at) === SPOOLED ? { ...row, size: placeOf(change).size } : row;
    });
    return mergeRows(rows, changes, request.reverse);
  }

  count(range: KeyRange, version: number, now: number): number {
    let rows = countRows(this.pager, this.root, range, now);
    for (const change of this.overlay.scan(range, false, version)) {
      const { bytes, at } = change;
      if (isLive(change, now)) rows++;
      if (this.treeHas(bytes, at + KEY_AT, keyEnd(bytes, at), now)) rows--;
    }
    return rows;
  }

  private treeHas(key: Buffer, start: number, end: number, now: number): boolean {
    return this.finder.find(this.root, key, start, end) && this.finder.expiry > now;
  }

  private changeOf(key: Buffer, start: number, end: number, version: number): ChangeAt | undefined {
    if (this.overlay.size === 0) return;
    return this.overlay.get(key.toString("latin1", start, end), version);
  }

  /** Fetches the value of a change that `addPlace` left in the log. */
  private whole(change: ChangeAt): ChangeAt {
    const { bytes, at } = change;
    if (changeKind(bytes, at) !== SPOOLED) return change;
    const { lsn: wanted, position } = placeOf(change);
    const record = new TableRecord();
    for (const { lsn } of recordsFrom(this.log, position, record)) {
      if (lsn !== wanted) continue;
      const one = new Changes();
      record.addTo(one, record.after);
      return { bytes: one.bytes, at: 0 };
    }
    const message = `LSN ${wanted} has left the log of ${this.log.path}; try again`;
    throw new WalError("damaged", message, { file: this.log.path, lsn: wanted });
  }
}

/** A small transaction is open between its frames too, but never at the end of a group. */
function isOfLargeTransaction(flags: number): boolean {
  return (flags & RESUMED) !== 0 || (flags & (OPEN | MORE)) === OPEN;
}

function addPlace(
  changes: Changes,
  { key, keyStart, keyEnd, after }: TableRecord,
  { lsn, position }: { lsn: number; position: Position },
): void {
  const place = Buffer.from(
    JSON.stringify({ lsn, position, size: after.end - after.start }),
    "latin1",
  );
  changes.add(SPOOLED, key, keyStart, keyEnd, place, 0, place.length, after.expiry);
}

/** Where in the log the value is that `addPlace` left there, and its length. */
function placeOf({ bytes, at }: ChangeAt): { lsn: number; position: Position; size: number } {
  return JSON.parse(bytes.toString("latin1", keyEnd(bytes, at), changeEnd(bytes, at)));
}

function isLive({ bytes, at }: ChangeAt, now: number): boolean {
  return changeKind(bytes, at) !== DELETE && changeExpiry(bytes, at) > now;
}

/** A copy of the value that a change leaves, if it leaves one. */
export function valueOf(change: ChangeAt, now: number): Buffer | undefined {
  const { bytes, at } = change;
  return isLive(change, now)
    ? cloneRange(bytes, keyEnd(bytes, at), changeEnd(bytes, at))
    : undefined;
}

function needsRecovery(log: Log): WalError {
  const { path } = log;
  const restored = shellPath(`${path}.restored`);
  const advice = isBackup(log)
    ? `run \`walctl restore ${shellPath(path)} ${restored}\`, and read that`
    : `run \`walctl checkpoint ${shellPath(path)}\` where the store can be written`;
  const message = `the tables of ${path} hold an interrupted transaction, which cannot be undone ` +
    `from here; ${advice}`;
  return new WalError("read-only", message, { file: path, code: "needs-recovery" });
}
