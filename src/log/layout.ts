// Where a store's files are, and which of them count while a rewrite is still to be finished.
import { shellPath, WalError } from "../errors.ts";
import {
  type Disk,
  type DiskFile,
  type DiskLock,
  LastingLock,
  listIfPresent,
  openIfPresent,
  type OpenMode,
  readSmallFile,
} from "../io/mod.ts";
import { type Control, CONTROL_FILES, CONTROL_MAGIC, readControl } from "./format/control.ts";
import { Damage } from "./format/damage.ts";
import { Place } from "./place.ts";
import {
  parseSegmentName,
  SEGMENT_HEADER_BYTES,
  type SegmentName,
} from "./format/segment_header.ts";

export const WAL = "wal";
export const HEAD = "head";
export const LOCKS = "locks";
export const STAGE = "stage";
export const SPOOL = "spool";
export const QUARANTINE = "quarantine";

/** Both copies can look bad to a reader that a writer overtakes twice. */
const CONTROL_READS = 3;

export function segmentsIn(disk: Disk, directory: string): SegmentName[] {
  return listIfPresent(disk, directory).flatMap((name) => parseSegmentName(name) ?? [])
    .sort((a, b) => a.sequence - b.sequence || a.firstLsn - b.firstLsn);
}

/** Whether a directory without a readable control file was a store all the same. */
export function holdsRemains(disk: Disk, path: string): boolean {
  const isOurs = (name: string): boolean =>
    readSmallFile(disk, `${path}/${name}`, CONTROL_MAGIC.length)?.toString() === CONTROL_MAGIC;
  const hasData = ({ name, sequence }: SegmentName): boolean =>
    sequence > 1 || (disk.stat(`${path}/${WAL}/${name}`)?.size ?? 0) > SEGMENT_HEADER_BYTES;
  return CONTROL_FILES.some(isOurs) ||
    (disk.stat(`${path}/${WAL}`)?.kind === "directory" &&
      segmentsIn(disk, `${path}/${WAL}`).some(hasData));
}

/** The files of a store directory. Names are relative to it, as in `wal/…`. */
export class Layout {
  private place: Place | undefined;

  /** Set by a repair, which reads a segment as it would be with its flipped bits put right. */
  corrected?: (segment: string, file: DiskFile) => DiskFile;

  constructor(readonly disk: Disk, readonly path: string) {}

  /** Whether this is a store, which writers may add to, and not a part or a copy of one. */
  get canGrow(): boolean {
    return this.constructor === Layout;
  }

  /** Whether the control file names the current segments. An archive, which has no `wal/`, may lag. */
  get knowsVersions(): boolean {
    return this.pathOf(WAL) !== this.path;
  }

  readControl(): Control {
    const { disk, path } = this;
    for (let attempt = 0; attempt < CONTROL_READS; attempt++) {
      const { control } = readControl(disk, path);
      if (control) return control;
    }
    const kind = disk.stat(path)?.kind;
    if (kind === "directory" && holdsRemains(disk, path)) {
      throw new Damage("bad-control", { file: `${path}/${CONTROL_FILES[0]}` });
    }
    const message = kind === undefined
      ? `there is no store at ${path}; make one with \`walctl create ${shellPath(path)}\``
      : `${path} is not a walctl store`;
    throw new WalError("not-a-store", message, { file: path });
  }

  /** The segments that count, oldest first. */
  segments({ start, rewrite }: Control): SegmentName[] {
    // Files move from the stage, so listing it first misses none.
    const staged = rewrite ? segmentsIn(this.disk, `${this.path}/${STAGE}/${WAL}`) : [];
    const replaced = new Set(staged.map((segment) => segment.sequence));
    const removed = new Set(rewrite?.remove);
    const placed = segmentsIn(this.disk, `${this.path}/${WAL}`).filter(({ name, sequence }) =>
      !replaced.has(sequence) && !removed.has(`${WAL}/${name}`)
    );
    const last = rewrite?.lastSequence ?? Infinity;
    return [...placed, ...staged].filter(({ sequence }) =>
      sequence >= start.sequence && sequence <= last
    ).sort((a, b) => a.sequence - b.sequence);
  }

  /** Undefined if the file is absent. */
  open(control: Control, name: string, mode: OpenMode): DiskFile | undefined {
    if (control.rewrite) {
      const staged = openIfPresent(this.disk, `${this.path}/${STAGE}/${name}`, mode);
      if (staged || control.rewrite.remove.includes(name)) return staged;
    }
    return openIfPresent(this.disk, this.pathOf(name), mode);
  }

  /** The path of the file that counts under this name. */
  resolve(control: Control, name: string): string {
    const staged = `${this.path}/${STAGE}/${name}`;
    return control.rewrite && this.disk.stat(staged) ? staged : this.pathOf(name);
  }

  pathOf(name: string): string {
    return `${this.path}/${name}`;
  }

  /** Throws if the store's directory has been moved or replaced since the first call. */
  requireInPlace(): void {
    if (this.canGrow) (this.place ??= new Place(this.disk, this.path)).require();
  }

  /** Undefined where there are no locks. Without `create`, a missing lock file is not made. */
  openLock(name: string, create: boolean): DiskLock | undefined {
    const { disk, path } = this;
    return new LastingLock(disk, path, `${LOCKS}/${name}`, create, {
      beforeOpening: () => this.requireInPlace(),
      isTurn: name === "turn",
    });
  }
}
