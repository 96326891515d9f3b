import { systemError } from "../errors.ts";
import {
  type Disk,
  type DiskFile,
  type DiskLock,
  nameOf,
  openIfPresent,
  type OpenMode,
  readSmallFile,
} from "../io/mod.ts";
import {
  bytesOfHead,
  type Control,
  decodeSegmentHeader,
  filesTag,
  FRAME_HEADER_BYTES,
  HEAD,
  type Head,
  indexNameOf,
  Layout,
  LoneLayout,
  SEGMENT_HEADER_BYTES,
  type SegmentName,
  segmentName,
  WAL,
} from "../log/mod.ts";
import type { ArchivedSegment, ArchiveIndex } from "./archive_index.ts";

function fileOver(path: string, bytes: Buffer): DiskFile {
  const refuse = (): never => {
    throw systemError("change", path, "EROFS");
  };
  return {
    path,
    read: (into, position) => bytes.copy(into, 0, Math.min(position, bytes.length)),
    size: () => bytes.length,
    write: refuse,
    truncate: refuse,
    sync() {},
    close() {},
  };
}

/** The index is the witness of how far the archive goes, as the head is for a store. */
function headAfter(control: Control, last: ArchivedSegment): Buffer {
  const head: Head = {
    filesTag: filesTag(control),
    revision: control.revision,
    tick: 1,
    bootId: 0,
    sealed: last.end.previous === FRAME_HEADER_BYTES,
    changing: false,
    doubt: false,
    sequence: last.sequence,
    firstLsn: last.firstLsn,
    salt: last.salt,
    acked: last.end,
    durable: last.end,
    reserved: 0,
    pagesTag: 0,
    appliedSerial: 0,
    pending: undefined,
    backlogBytes: 0,
  };
  return bytesOfHead(head);
}

/** An archive, presented as a read-only store that has a log and no page file. */
export class ArchiveLayout extends Layout {
  private readonly control: Control;
  /** The archive's file for each name that a store would use. */
  private readonly files = new Map<string, { file: string; segment?: ArchivedSegment }>();
  private listing: SegmentName[] | undefined;

  constructor(disk: Disk, directory: string, readonly index: ArchiveIndex) {
    super(disk, directory);
    const first = index.segments[0];
    const start = first
      ? { sequence: first.sequence, lsn: first.firstLsn, serial: first.firstSerial }
      : { ...index.control.start, absent: true };
    this.control = { ...index.control, start, releasedSerial: start.serial - 1 };
    for (const segment of index.segments) {
      const name = storeNameOf(segment);
      this.files.set(name, { file: segment.file, segment });
      if (segment.indexed) this.files.set(indexNameOf(name), { file: indexNameOf(segment.file) });
    }
  }

  override readControl(): Control {
    return this.control;
  }

  /** Only the newest is looked for; a walk finds out about the others when it gets to them. */
  override segments(): SegmentName[] {
    const { segments } = this.index;
    return this.listing ??= segments
      .slice(0, segments.findLastIndex((segment) => this.holds(segment)) + 1)
      .map(({ sequence, firstLsn }) => segmentName(sequence, firstLsn));
  }

  /** False if the file is absent, or is another version of the segment than the index names. */
  holds(segment: ArchivedSegment): boolean {
    const path = `${this.path}/${segment.file}`;
    const bytes = readSmallFile(this.disk, path, SEGMENT_HEADER_BYTES);
    const header = bytes && decodeSegmentHeader(bytes, path)?.header;
    // A damaged header and another store's are for the walk to report.
    return header?.storeId === this.control.storeId ? header.salt === segment.salt : !!bytes;
  }

  override pathOf(name: string): string {
    return name === WAL ? this.path : `${this.path}/${this.files.get(name)?.file ?? nameOf(name)}`;
  }

  override open(_control: Control, name: string, mode: OpenMode): DiskFile | undefined {
    if (mode !== "read") throw systemError("change", this.pathOf(name), "EROFS");
    const last = this.index.segments.at(-1);
    if (name === HEAD) return last && fileOver(this.path, headAfter(this.control, last));
    const known = this.files.get(name);
    if (!known || (known.segment && !this.holds(known.segment))) return undefined;
    return openIfPresent(this.disk, this.pathOf(name), mode);
  }

  override openLock(): DiskLock | undefined {
    return undefined;
  }
}

function storeNameOf({ sequence, firstLsn }: ArchivedSegment): string {
  return `${WAL}/${segmentName(sequence, firstLsn).name}`;
}

/** One segment of an archive. The index beside it, if there is one, has its key and its end. */
export class ArchivedSegmentLayout extends LoneLayout {
  override readonly path: string;
  private readonly archived: Control | undefined;
  private readonly entry: ArchivedSegment | undefined;

  constructor(disk: Disk, file: string, index: ArchiveIndex | undefined) {
    super(disk, file);
    this.path = file;
    const { storeId, generations, salt } = this.header;
    const isHome = index?.control.storeId === storeId &&
      index.control.generations.key === generations.key;
    this.archived = isHome ? index.control : undefined;
    this.entry = index?.segments.find((entry) =>
      entry.file === nameOf(file) && entry.salt === salt
    );
  }

  override readControl(): Control {
    const control = super.readControl();
    return { ...control, key: this.archived?.key ?? control.key, trimBefore: 0 };
  }

  override open(control: Control, name: string, mode: OpenMode): DiskFile | undefined {
    const { entry } = this;
    if (entry && name === HEAD) return fileOver(this.file, headAfter(control, entry));
    const isIndex = entry?.indexed && name.endsWith(".idx");
    const path = isIndex ? indexNameOf(this.file) : this.pathOf(name);
    return isIndex || path === this.file ? openIfPresent(this.disk, path, mode) : undefined;
  }

  override openLock(): DiskLock | undefined {
    return undefined;
  }
}
