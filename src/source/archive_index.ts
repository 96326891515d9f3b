// An archive is a flat set of files: sealed segments, their `.idx` files, and `archive.json`:
//
//   { "format": "walctl archive", "version": 1, "checksum": CRC-32 of `content` as compact JSON,
//     "content": { "control": …, "segments": […], "superseded": […] } }
//
// 1. The index is written after the files that it names, so it never names one that is not whole.
// 2. A name never stands for two contents. Only `archive.json` is ever replaced.
// 3. A file stays for as long as any index names it, a retired one included.
// 4. One index holds one history under one data key. When either changes, the index is kept under
//    its `retiredName` and a new one takes over what the two have in common.
import { WalError } from "../errors.ts";
import { crc32, type Disk, readSmallFile } from "../io/mod.ts";
import { checkVersion, MIB } from "../limits.ts";
import {
  ARCHIVED_NAME,
  type Control,
  decodeControl,
  encodeControl,
  formatOf,
  type Point,
  SEGMENT_HEADER_BYTES,
  type SegmentName,
} from "../log/mod.ts";

const FORMAT = "walctl archive";
/** Room for a million segments. */
const LONGEST_INDEX_BYTES = 256 * MIB;

export interface ArchivedSegment {
  file: string;
  sequence: number;
  firstLsn: number;
  firstSerial: number;
  salt: number;
  /** Its offset is the size of the file. */
  end: Point;
  /** The store's rewrite generation when this was last seen to be the store's own segment. */
  rewrite: number;
  /** Whether it has an `.idx` file. A bucket may answer 403, not 404, for one that it lacks. */
  indexed: boolean;
}

export interface ArchiveIndex {
  /** The store's id, generations, branches, settings and wrapped key. */
  control: Control;
  /** Oldest first. */
  segments: ArchivedSegment[];
  /** Files that an erasure or a repair has replaced, and that should be deleted. */
  superseded: string[];
}

export function hex32(value: number): string {
  return value.toString(16).padStart(8, "0");
}

/** After any rewrite the same name may stand for other bytes, so the salt is added. */
export function archivedName({ generations }: Control, segment: SegmentName, salt: number): string {
  const isPristine = generations.history + generations.rewrite + generations.key === 0;
  return isPristine ? segment.name : segment.name.replace(/wal$/, `${hex32(salt)}.wal`);
}

/** `ordinal` tells apart the retired indexes of one history and key. */
export function retiredName({ generations }: Pick<Control, "generations">, ordinal = 1): string {
  const { history, branch, key } = generations;
  return `archive-${history}-${hex32(branch)}-${key}${ordinal > 1 ? `-${ordinal}` : ""}.json`;
}

/** What an archive keeps of a control file. Trims do not apply to it: outliving them is its job. */
export function archivedControl(control: Control): Control {
  return {
    ...control,
    revision: 1,
    start: { sequence: 1, lsn: 1, serial: 1 },
    trimBefore: 0,
    releasedLsn: 0,
    releasedSerial: 0,
    archivedSequence: 0,
    archives: undefined,
    rewrite: undefined,
  };
}

export function encodeIndex({ control, segments, superseded }: ArchiveIndex): Buffer {
  const content = JSON.stringify({ control, segments, superseded });
  const checksum = crc32(Buffer.from(content));
  const start = JSON.stringify({ format: FORMAT, version: formatOf(control), checksum }).slice(
    0,
    -1,
  );
  return Buffer.from(`${start},"content":${content}}\n`);
}

function isSoundSegment(segment: ArchivedSegment, before?: ArchivedSegment): boolean {
  const { sequence, firstLsn, firstSerial, end } = segment;
  const name = ARCHIVED_NAME.exec(segment.file);
  const words = [segment.salt, segment.rewrite, end.link, end.previous];
  const counts = [sequence, firstLsn, firstSerial, end.offset, end.lsn, end.serial];
  return name !== null && Number(name[1]) === sequence && Number(name[2]) === firstLsn &&
    words.every((word) => word === word >>> 0) &&
    counts.every((count) => Number.isSafeInteger(count) && count >= 1) &&
    end.offset - end.previous >= SEGMENT_HEADER_BYTES && end.lsn >= firstLsn &&
    (before === undefined || (sequence > before.sequence && firstLsn >= before.firstLsn));
}

/** Undefined unless it is whole and sound. It throws only for a newer format. */
function decodeIndex(bytes: Buffer, file: string): ArchiveIndex | undefined {
  try {
    const { format, version, checksum, content } = JSON.parse(new TextDecoder().decode(bytes));
    if (format !== FORMAT || !Number.isInteger(version)) return undefined;
    checkVersion(file, version);
    const { control, segments, superseded } = content as ArchiveIndex;
    const isSound = checksum === crc32(Buffer.from(JSON.stringify(content))) &&
      decodeControl(encodeControl(control), file) !== undefined &&
      segments.every((segment, at) => isSoundSegment(segment, segments[at - 1])) &&
      superseded.every((name) => ARCHIVED_NAME.test(name));
    return isSound ? { control: archivedControl(control), segments, superseded } : undefined;
  } catch (error) {
    if (error instanceof WalError) throw error;
  }
}

/** Undefined if the file is absent. */
export function readIndex(disk: Disk, file: string): ArchiveIndex | undefined {
  const bytes = readSmallFile(disk, file, LONGEST_INDEX_BYTES);
  const index = bytes && decodeIndex(bytes, file);
  if (index || !bytes) return index;
  const message = `${file} is damaged, or is not the index of an archive; ` +
    "a local directory of segments can be read without it";
  throw new WalError("damaged", message, { file, code: "bad-archive-index" });
}
