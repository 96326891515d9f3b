import { CIPHERS } from "../crypto/mod.ts";
import { WalError } from "../errors.ts";
import {
  type Disk,
  type DiskFile,
  type DiskLock,
  nameOf,
  openIfPresent,
  type OpenMode,
  parentOf,
  readSmallFile,
} from "../io/mod.ts";
import { belongsTo } from "./lineage/segments.ts";
import { type Control, readControl } from "./format/control.ts";
import { Damage } from "./format/damage.ts";
import { HEAD, Layout, WAL } from "./layout.ts";
import { Segment } from "./read/segment.ts";
import {
  parseSegmentName,
  SEGMENT_HEADER_BYTES,
  SEGMENT_MAGIC,
  type SegmentHeader,
  type SegmentName,
} from "./format/segment_header.ts";
import { DEFAULT_SETTINGS } from "./format/settings.ts";

/** The control of a store of which nothing but this segment is known. */
export function controlAround(header: SegmentHeader): Control {
  const { storeId, createdUs, generations, cipher, sequence, firstLsn, firstSerial } = header;
  return {
    revision: 1,
    storeId,
    createdUs,
    generations,
    branches: [],
    settings: DEFAULT_SETTINGS,
    key: cipher ? { cipher: CIPHERS[cipher - 1], wrapped: "" } : undefined,
    start: { sequence, lsn: firstLsn, serial: firstSerial },
    trimBefore: 0,
    releasedLsn: 0,
    releasedSerial: 0,
    archivedSequence: 0,
  };
}

/**
 * One segment file, presented as a read-only store of that segment alone. While the file lies in
 * its store, the store's key, head and locks apply to it.
 */
export class LoneLayout extends Layout {
  readonly header: SegmentHeader;
  private readonly store: Control | undefined;

  constructor(disk: Disk, readonly file: string) {
    super(disk, `${parentOf(file)}/..`.replace(/(^|\/)wal\/\.\.$/, "") || ".");
    const segment = new Segment(disk.open(file, "read"));
    const first = segment.frameAt(SEGMENT_HEADER_BYTES, segment.size);
    segment.close();
    if (!segment.header) {
      const magic = readSmallFile(disk, file, SEGMENT_MAGIC.length)?.toString();
      if (first || magic === SEGMENT_MAGIC || parseSegmentName(nameOf(file))) {
        throw new Damage("bad-segment-header", { file, offset: 0 });
      }
      throw new WalError("not-a-store", `${file} is neither a store nor a segment`, { file });
    }
    this.header = segment.header;
    const around = parseSegmentName(nameOf(file)) && readControl(disk, this.path).control;
    const isHome = around && belongsTo(around, this.header);
    this.store = isHome ? around : undefined;
  }

  override get knowsVersions(): boolean {
    return false;
  }

  override readControl(): Control {
    const alone = controlAround(this.header);
    return { ...alone, ...this.store, start: alone.start, rewrite: undefined };
  }

  override segments(): SegmentName[] {
    const { sequence, firstLsn } = this.header;
    return [{ name: nameOf(this.file), sequence, firstLsn }];
  }

  override pathOf(name: string): string {
    return name === `${WAL}/${nameOf(this.file)}` ? this.file : super.pathOf(name);
  }

  override open(_control: Control, name: string, mode: OpenMode): DiskFile | undefined {
    const path = this.pathOf(name);
    const applies = path === this.file || (this.store && (name === HEAD || name.endsWith(".idx")));
    return applies ? openIfPresent(this.disk, path, mode) : undefined;
  }

  override openLock(name: string): DiskLock | undefined {
    return this.store && super.openLock(name, false);
  }
}
