import { type Encryption, keyless, PASSTHROUGH } from "../crypto/mod.ts";
import { hasCode, isKind, systemError, WalError } from "../errors.ts";
import {
  closing,
  type Disk,
  type DiskFile,
  type DiskLock,
  monotonicMs,
  type OpenMode,
  readSmallFile,
} from "../io/mod.ts";
import { MIB } from "../limits.ts";
import { FrameCodec } from "./format/codec.ts";
import {
  cipherOf,
  type Control,
  CONTROL_FILES,
  encodeControl,
  filesTag,
} from "./format/control.ts";
import type { Damage } from "./format/damage.ts";
import { decodeHead, encodeHead, type Head, HEAD_BYTES } from "./format/head.ts";
import { HEAD, type Layout, WAL } from "./layout.ts";
import { LoneLayout } from "./lone_layout.ts";
import { type Position, positionAt } from "./format/position.ts";
import { Segment } from "./read/segment.ts";
import { indexNameOf, prefixOf, type SegmentName, segmentName } from "./format/segment_header.ts";
import type { Settings } from "./format/settings.ts";
import type { Tail } from "./read/tail.ts";
import { findWitnessedTail, rewrittenEnd } from "./read/tail_witness.ts";
import { decodeZones, type Zone } from "./format/zone.ts";

const CONTROL_START_BYTES = 20;
const LONGEST_INDEX_BYTES = 64 * MIB;
/** How many times a load is tried while writers keep changing the files. */
const LOADS = 8;
/** A reader notices within this time that its store was moved or replaced. */
const PATH_CHECK_EVERY_MS = 100;
export const DEFAULT_WAIT_MS = 30_000;

export interface LogOptions {
  readOnly?: boolean;
  waitMs?: number;
  /** For this handle, in place of the store's own. */
  settings?: Partial<Settings>;
}

/** One process's view of a log: its control file, its segments and where it ends. It never writes. */
export class Log {
  readonly disk: Disk;
  readonly path: string;
  readonly storeId: Uint8Array;
  readonly readOnly: boolean;
  readonly waitMs: number;
  control!: Control;
  settings!: Settings;
  /** Changes when files are replaced: open files and cached content are then stale. */
  generation = 0;
  codec: FrameCodec;
  /** As of the last `refresh`, or the last commit of this process. */
  head!: Head;
  /** What the last `load` found at the end of the log. */
  tail!: Tail;
  /** The head as its file has it, if it belongs to this generation of the files. */
  storedHead: Head | undefined;
  /** Whether a head, or the control file of a rewrite that has just ended, says where the log ends. */
  isEndWitnessed = false;
  /** Whether the head file matches the segments, so that a writer has nothing to recover. */
  isTidy = false;
  /** When the control file and the tail were last read, on the monotonic clock. */
  loadedAtMs = 0;

  private readonly overrides: Partial<Settings>;
  private keyGeneration: number;
  private controlStart: Buffer | undefined;
  private newestPrefix: string | undefined;
  private listing: SegmentName[] | undefined;
  private headFile: DiskFile | undefined;
  private writeLock: DiskLock | undefined;
  /** The bytes of the head that `head` stands for; all zeros if it was unreadable. */
  private readonly seen = Buffer.alloc(HEAD_BYTES);
  private readonly fresh = Buffer.alloc(HEAD_BYTES);
  private headWasGood = false;
  private pathCheckedAtMs = 0;

  /** Reads only the control file. Call `refresh` before anything else. */
  constructor(readonly layout: Layout, options: LogOptions = {}, control?: Control) {
    this.disk = layout.disk;
    this.path = layout.path;
    this.readOnly = options.readOnly ?? false;
    this.waitMs = options.waitMs ?? DEFAULT_WAIT_MS;
    this.overrides = options.settings ?? {};
    control ??= layout.readControl();
    this.keyGeneration = control.generations.key;
    this.storeId = Buffer.from(control.storeId, "hex");
    const cipher = cipherOf(control);
    this.codec = new FrameCodec(this.storeId, cipher ? keyless(cipher, this.path) : PASSTHROUGH);
    this.adoptControl(control);
  }

  get encryption(): Encryption {
    return this.codec.encryption;
  }

  /** Gives the log the encryption that goes with the key in `control`. */
  unlock(encryption: Encryption, control: Control = this.control): void {
    this.codec = new FrameCodec(this.storeId, encryption);
    this.keyGeneration = control.generations.key;
  }

  get end(): Position {
    return positionAt(this.head, this.head.acked);
  }

  /** The lowest LSN that can be read, or the next one if there is none. */
  get firstLsn(): number {
    return Math.max(this.control.start.lsn, this.control.trimBefore);
  }

  /** The last LSN that is known to survive a power cut. What outlived a reboot has done so. */
  get durableLsn(): number {
    const { acked, durable, bootId } = this.head;
    const rebooted = acked.lsn > durable.lsn && bootId !== 0 && bootId !== this.disk.bootId();
    return (rebooted ? acked : durable).lsn - 1;
  }

  /** Damage at the tail, which stops writers. */
  get damage(): Damage | undefined {
    return this.tail.damage;
  }

  /** Whether there may be records that no checkpoint has taken. */
  get hasPending(): boolean {
    return this.head.pending !== undefined;
  }

  get backlogBytes(): number {
    return this.head.pending ? this.head.backlogBytes : 0;
  }

  adoptControl(control: Control): void {
    if (this.control && control.storeId !== this.control.storeId) {
      const message = `${this.path} was replaced by another store while it was open`;
      throw new WalError("not-a-store", message, { file: this.path });
    }
    if (control.generations.key !== this.keyGeneration) {
      const message = `the encryption of ${this.path} was changed while it was open; ` +
        "open it again, with the key that it has now";
      throw new WalError("key", message, { file: this.path });
    }
    this.control = control;
    this.controlStart = undefined;
    this.settings = { ...control.settings, ...this.overrides };
    this.generation = filesTag(control);
    this.listing = undefined;
  }

  /** Records a head that this process is about to write, and returns its bytes. */
  adoptHead(head: Head): Buffer {
    this.setHead(head);
    encodeHead(head, this.seen);
    this.headWasGood = !head.changing;
    return this.seen;
  }

  /** Makes the next `refresh` read the control file and the tail again. */
  distrust(): void {
    this.headWasGood = this.isTidy = false;
  }

  private setHead(head: Head): void {
    if (head.sequence !== this.head?.sequence) this.listing = undefined;
    this.head = this.storedHead = head;
    if (!this.isTidy) this.tail = { head, passedHead: false, blank: [], damage: this.tail?.damage };
    this.isTidy = !head.changing && !this.tail.damage;
  }

  private readHead(): Buffer {
    this.headFile ??= this.layout.open(this.control, HEAD, "read");
    if (this.headFile?.read(this.fresh, 0) !== HEAD_BYTES) this.fresh.fill(0);
    return this.fresh;
  }

  /** Takes in a head that moved in the ordinary way. False if a `load` is needed. */
  advance(): boolean {
    if (!this.headWasGood) return false;
    const bytes = this.readHead();
    if (bytes.equals(this.seen)) return true;
    const head = decodeHead(bytes);
    const ordinary = head && !head.changing && head.revision === this.control.revision &&
      head.filesTag === this.generation && !this.tail.damage;
    if (!ordinary) return false;
    this.seen.set(bytes);
    this.setHead(head);
    return true;
  }

  /** Catches up with other processes. When nothing has changed it costs one small read. */
  refresh(): void {
    const nowMs = monotonicMs(this.disk);
    if (nowMs - this.pathCheckedAtMs > PATH_CHECK_EVERY_MS) {
      this.pathCheckedAtMs = nowMs;
      if (!this.isHeadAtPath()) this.distrust();
    }
    if (!this.advance()) this.load(false);
  }

  /** Whether a control file still starts as this process knows it to. The start has its checksum. */
  isControlInPlace(): boolean {
    const known = this.controlStart ??= encodeControl(this.control).subarray(
      0,
      CONTROL_START_BYTES,
    );
    return CONTROL_FILES.some((name) =>
      readSmallFile(this.disk, this.layout.pathOf(name), known.length)?.equals(known)
    );
  }

  isHeadAtPath(): boolean {
    return this.headFile?.isAtPath?.() ?? true;
  }

  private writerAtWork(): boolean {
    const lock = this.writeLock ??= this.layout.openLock("write", false);
    if (!lock) return false;
    if (!lock.tryLock("shared")) return true;
    lock.unlock();
    return false;
  }

  /** Reads the control file and the tail. A holder of the write lock also sees past the head. */
  load(locked: boolean): void {
    this.layout.requireInPlace();
    this.loadedAtMs = this.pathCheckedAtMs = monotonicMs(this.disk);
    for (let attempt = 1;; attempt++) {
      const settled = locked || attempt === LOADS;
      const revision = this.control.revision;
      try {
        if (this.loadOnce(locked, attempt > 2) || settled) return;
      } catch (error) {
        const raced = hasCode(error, "ENOENT") || isKind(error, "damaged");
        if (settled || !raced || (attempt > 1 && this.control.revision === revision)) throw error;
      }
    }
  }

  /** False if a writer got in the way. */
  private loadOnce(locked: boolean, stopAtHead: boolean): boolean {
    this.distrust();
    // The file may have been deleted and made anew.
    this.headFile?.close();
    this.headFile = undefined;
    this.seen.set(this.readHead());
    const isFirst = this.head === undefined && !locked;
    const found = decodeHead(this.seen);
    const current = found?.revision === this.control.revision && !found.changing;
    if (!isFirst || !current) this.adoptControl(this.layout.readControl());
    const { control } = this;
    const segments = this.layout.segments(control);
    this.newestPrefix = prefixOf(segments.at(-1)?.name ?? "") ?? this.newestPrefix;
    const isLone = this.layout instanceof LoneLayout;
    const applies = found?.filesTag === this.generation &&
      (!isLone || found.sequence === segments[0].sequence);
    const head = this.storedHead = applies ? found : undefined;
    // Nobody appends before replacing the head that a rewrite has marked.
    const isJustRewritten = found?.changing === true && found.revision < control.revision;
    this.isEndWitnessed = applies ||
      (isJustRewritten && rewrittenEnd({ control, lone: isLone }) !== undefined);

    let looked = false;
    this.tail = findWitnessedTail({
      control,
      segments,
      head,
      bootId: head && head.acked.offset > head.durable.offset ? this.disk.bootId() : 0,
      lone: isLone,
      walPath: this.layout.pathOf(WAL),
      open: (name) => this.openSegment(name),
      // A writer renews the head before it adds anything, so past an old one nothing is in flight.
      mayPassHead: () =>
        locked || (head !== undefined && head.bootId !== this.disk.bootId()) ||
        (!stopAtHead && !this.writerAtWork() && (looked = true)),
    });
    this.head = this.tail.head;
    const last = this.head.sequence;
    this.listing = segments.filter((segment) =>
      segment.sequence <= last && !this.tail.blank.includes(segment)
    );
    const trusted = head?.revision === control.revision && !head.changing;
    this.headWasGood = trusted;
    const { damage, torn, blank, passedHead } = this.tail;
    this.isTidy = trusted && !damage && !torn && blank.length === 0 && !passedHead &&
      head.sequence === last && head.acked.offset === this.head.acked.offset && !control.rewrite;
    if (locked) return true;
    const asStated = this.isTidy && !looked;
    // Anything beyond what the head states holds only if no writer came by in the meantime.
    return asStated || (this.readHead().equals(this.seen) && !this.changedSince(control.revision) &&
      !((looked || !head) && this.writerAtWork()));
  }

  /** Whether the control file, and so perhaps the set of files, has moved on from `revision`. */
  changedSince(revision: number): boolean {
    if (this.control.revision !== revision) return true;
    if (this.headWasGood && this.readHead().equals(this.seen)) return false;
    const head = decodeHead(this.readHead());
    if (head?.revision === revision && !head.changing) return false;
    return this.layout.readControl().revision !== revision;
  }

  /** The segments up to the end, oldest first. */
  segments(): SegmentName[] {
    const last = this.head.sequence;
    return this.listing ??= this.layout.segments(this.control).filter((segment) =>
      segment.sequence <= last
    );
  }

  /** Opens a file of the store by its name within it; undefined if it is absent. */
  openFile(name: string, mode: OpenMode): DiskFile | undefined {
    return this.layout.open(this.control, name, mode);
  }

  /** The path of a file of the store, which lies in the stage while a rewrite is unfinished. */
  resolve(name: string): string {
    return this.layout.resolve(this.control, name);
  }

  /** What the names of new segments start with. A control file that was rebuilt does not say. */
  get prefix(): string | undefined {
    return this.control.prefix ?? this.newestPrefix;
  }

  /** The name of a segment's file. One that came from a copy may lack the store's prefix. */
  fileNameOf({ name, sequence, firstLsn }: SegmentName): string {
    const { prefix } = this;
    if (prefix === undefined || !this.layout.knowsVersions || prefixOf(name)) return name;
    const isThere = this.disk.stat(this.resolve(`${WAL}/${name}`)) !== undefined;
    return isThere ? name : segmentName(sequence, firstLsn, prefix).name;
  }

  segmentPath(segment: SegmentName): string {
    return this.layout.pathOf(`${WAL}/${this.fileNameOf(segment)}`);
  }

  openSegment(segment: SegmentName): Segment {
    const file = this.openFile(`${WAL}/${this.fileNameOf(segment)}`, "read");
    if (!file) throw systemError("open", this.segmentPath(segment), "ENOENT");
    return new Segment(this.layout.corrected?.(segment.name, file) ?? file);
  }

  /** What a segment's index file has to say of the frames up to `limit`. */
  readIndex(name: SegmentName, salt: number, limit: number): { zones: Zone[]; length: number } {
    const file = this.openFile(`${WAL}/${indexNameOf(this.fileNameOf(name))}`, "read");
    if (!file) return { zones: [], length: 0 };
    return closing(file, () => {
      const bytes = Buffer.allocUnsafe(Math.min(file.size(), LONGEST_INDEX_BYTES));
      const read = bytes.subarray(0, file.read(bytes, 0));
      return decodeZones(read, { salt, firstLsn: name.firstLsn }, limit, this.codec);
    });
  }

  /** A new handle on `locks/<name>`. An archive has no locks, and gives one that is always free. */
  lock(name: string): DiskLock {
    const free: DiskLock = { tryLock: () => true, unlock() {}, close() {} };
    return this.layout.openLock(name, !this.readOnly) ?? free;
  }

  close(): void {
    this.headFile?.close();
    this.writeLock?.close();
    this.headFile = this.writeLock = undefined;
  }
}
