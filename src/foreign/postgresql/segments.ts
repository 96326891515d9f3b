// PostgreSQL's log as one stretch of bytes, in which an LSN is a position. Its files are named by
// 24 hex digits: the timeline, the LSN's high half, and the segment within that half.
import { basename, dirname, join } from "node:path";
import { hasCode, WalError } from "../../errors.ts";
import { MIB } from "../../limits.ts";
import { isFile, namesIn, statOf, withMissing } from "../files/listing.ts";
import { type LogFile, type OpenFiles, readHead } from "../files/log_file.ts";
import type { Location, Member } from "../format.ts";

export const SEGMENT_NAME = /^[\dA-F]{24}(\.partial)?$/;
export const VERSIONS: Record<number, number> = {
  0xd101: 12,
  0xd106: 13,
  0xd10d: 14,
  0xd110: 15,
  0xd113: 16,
  0xd116: 17,
  0xd118: 18,
};
export const [SHORT_HEADER, LONG_HEADER] = [24, 40];
const DEFAULT_PAGE_BYTES = 8192;

/** What every page header of one log has in common. */
export interface Geometry {
  magic: number;
  isLittleEndian: boolean;
  segmentBytes: number;
  pageBytes: number;
  /** In hex, as it is stored. */
  systemId: string;
}

export function formatLsn(lsn: number): string {
  return `${Math.floor(lsn / 2 ** 32).toString(16)}/${(lsn % 2 ** 32).toString(16)}`.toUpperCase();
}

export function readU16(bytes: Buffer, at: number, isLittleEndian: boolean): number {
  return isLittleEndian ? bytes[at] | bytes[at + 1] << 8 : bytes[at] << 8 | bytes[at + 1];
}

export function readU32(bytes: Buffer, at: number, isLittleEndian: boolean): number {
  return isLittleEndian ? bytes.readUInt32LE(at) : bytes.readUInt32BE(at);
}

export function readU64(bytes: Buffer, at: number, isLittleEndian: boolean): number {
  const [low, high] = isLittleEndian ? [at, at + 4] : [at + 4, at];
  return readU32(bytes, high, isLittleEndian) * 2 ** 32 + readU32(bytes, low, isLittleEndian);
}

function isPowerOfTwo(number: number, least: number, most: number): boolean {
  return number >= least && number <= most && (number & (number - 1)) === 0;
}

/** What a segment's first page says, if it looks like one. Every version's magic starts with D. */
export function geometryIn(head: Buffer): Geometry | undefined {
  if (head.length < LONG_HEADER) return undefined;
  for (const isLittleEndian of [true, false]) {
    const magic = readU16(head, 0, isLittleEndian);
    const [segmentBytes, pageBytes] = [32, 36].map((at) => readU32(head, at, isLittleEndian));
    if (magic >> 12 !== 0xd || !isPowerOfTwo(segmentBytes, MIB, 1024 * MIB)) continue;
    if (!isPowerOfTwo(pageBytes, 1024, 65536)) continue;
    return {
      magic,
      isLittleEndian,
      segmentBytes,
      pageBytes,
      systemId: head.toString("hex", 24, 32),
    };
  }
}

function commonest<T>(values: T[]): T {
  const counts = values.map((value) => values.filter((other) => other === value).length);
  return values[counts.indexOf(Math.max(...counts))];
}

/** By a vote among several pages, so that one damaged header does not decide it. */
export function geometryOf(paths: string[], root: string): Geometry {
  const heads = paths.slice(0, 3).filter(isFile).map((path) =>
    readHead(path, 2 * DEFAULT_PAGE_BYTES + 2)
  );
  const stated = heads.flatMap((head) => geometryIn(head) ?? []);
  const isLittleEndian = stated[0]?.isLittleEndian ?? true;
  const pageBytes = commonest([...stated.map((one) => one.pageBytes), DEFAULT_PAGE_BYTES]);
  const magics = heads.flatMap((head) =>
    [0, pageBytes, 2 * pageBytes].map((at) => readU16(head, at, isLittleEndian))
  ).filter((magic) => magic >> 12 === 0xd);
  const sizes = paths.slice(0, 3).map((path) => statOf(path)?.size ?? 0)
    .filter((size) => isPowerOfTwo(size, MIB, 1024 * MIB));
  const control = readControl(root)?.toString("hex", 0, 8);
  const ids = heads.map((head) => head.toString("hex", 24, 32));
  return {
    magic: commonest(magics.sort((a, b) => Number(b in VERSIONS) - Number(a in VERSIONS))) ?? 0,
    isLittleEndian,
    segmentBytes: commonest([...stated.map((one) => one.segmentBytes), ...sizes]) ?? 16 * MIB,
    pageBytes,
    systemId: commonest([...control ? [control] : [], ...ids]) ?? "",
  };
}

const CONTROL = { checkpoint: 32, redo: 40, leastRecoveryPoint: 136, bytes: 144 };

/** The start of `global/pg_control`, which opens with the system's id. */
export function readControl(root: string): Buffer | undefined {
  const path = join(root, "global/pg_control");
  const bytes = isFile(path) ? readHead(path, CONTROL.bytes) : undefined;
  return bytes?.length === CONTROL.bytes ? bytes : undefined;
}

export function parseLsn(text: string): number | undefined {
  const [, high, low] = /^([\da-f]{1,5})\/([\da-f]{1,8})$/i.exec(text) ?? [];
  return high === undefined ? undefined : parseInt(high, 16) * 2 ** 32 + parseInt(low, 16);
}

/** The part of the log without which the server does not start. */
export interface RecoveryNeeds {
  /** Where recovery starts, and the checkpoint record that it reads first. */
  redo: number;
  checkpoint: number;
  /** A base backup ends with a record that says so, or at an LSN if it was taken from a standby. */
  backupEnd?: "record" | number;
}

export function recoveryNeeds(root: string, isLittleEndian: boolean): RecoveryNeeds | undefined {
  const control = readControl(root);
  const isFedElsewhere = ["standby.signal", "recovery.signal"].some((name) =>
    isFile(join(root, name))
  );
  if (!control || isFedElsewhere) return undefined;
  const lsnAt = (at: number): number => readU64(control, at, isLittleEndian);
  const label = join(root, "backup_label");
  const needs = isFile(label)
    ? backupNeeds(readHead(label, 4096).toString("latin1"), lsnAt(CONTROL.leastRecoveryPoint))
    : { redo: lsnAt(CONTROL.redo), checkpoint: lsnAt(CONTROL.checkpoint) };
  return needs && needs.redo > 0 && needs.redo <= needs.checkpoint && needs.checkpoint < 2 ** 53
    ? needs
    : undefined;
}

/** A base backup is recovered from its label, since its control file was copied last. */
function backupNeeds(label: string, leastRecoveryPoint: number): RecoveryNeeds | undefined {
  const valueOf = (name: string): string =>
    new RegExp(`^${name}: (\\S+)`, "m").exec(label)?.[1] ?? "";
  // Other labels are those of a server in the middle of a backup, or of one that was rewound.
  if (valueOf("BACKUP METHOD") !== "streamed") return undefined;
  return {
    redo: parseLsn(valueOf("START WAL LOCATION")) ?? 0,
    checkpoint: parseLsn(valueOf("CHECKPOINT LOCATION")) ?? 0,
    backupEnd: valueOf("BACKUP FROM") === "standby" ? leastRecoveryPoint : "record",
  };
}

export function timelineOf(path: string): number {
  return SEGMENT_NAME.test(basename(path)) ? parseInt(basename(path).slice(0, 8), 16) : 2 ** 32;
}

export function segmentNumber(name: string, segmentBytes: number): number {
  const [high, low] = [8, 16].map((at) => parseInt(name.slice(at, at + 8), 16));
  if (high >= 2 ** 21) {
    throw new WalError("limit", `${name} holds LSNs above 2^53, which walctl cannot count`);
  }
  return high * (2 ** 32 / segmentBytes) + low;
}

export function segmentName(timeline: number, number: number, segmentBytes: number): string {
  const perHalf = 2 ** 32 / segmentBytes;
  return [timeline, Math.floor(number / perHalf), number % perHalf]
    .map((part) => part.toString(16).toUpperCase().padStart(8, "0")).join("");
}

/** For each number the file of the newest timeline, which holds a copy of what came before its start. */
export function segmentsIn(directory: string, root: string): Member[] {
  const paths = namesIn(directory).filter((name) => SEGMENT_NAME.test(name))
    .map((name) => join(directory, name)).filter(isFile);
  if (paths.length === 0) return [];
  const { segmentBytes, isLittleEndian } = geometryOf(paths, root);
  const byNumber = new Map<number, string>();
  for (const path of paths) {
    const number = segmentNumber(basename(path), segmentBytes);
    if (path !== `${byNumber.get(number)}.partial`) byNumber.set(number, path);
  }
  let timeline = 0;
  const present = [...byNumber].sort(([a], [b]) => a - b)
    .filter(([, path]) => timelineOf(path) === (timeline = Math.max(timeline, timelineOf(path))))
    .map(([rank, path]) => ({ path, rank }));
  const redo = recoveryNeeds(root, isLittleEndian)?.redo ?? Infinity;
  const pathOf = (rank: number): string => {
    const before = present.findLast((member) => member.rank < rank) ?? present[0];
    return join(directory, segmentName(timelineOf(before.path), rank, segmentBytes));
  };
  return withMissing(present, pathOf, Math.min(present[0].rank, Math.floor(redo / segmentBytes)));
}

/** Opens segments as they are needed, and keeps only a few open. */
export class Segments {
  #members = new Map<number, Member>();
  readonly #open = new Map<number, LogFile>();
  #last: { number: number; file: LogFile } | undefined;
  list: Member[] = [];

  constructor(readonly files: OpenFiles, readonly geometry: Geometry) {}

  /** The owner renames old segments for reuse, so no file stays open from one listing to the next. */
  update({ members }: Location): void {
    this.list = members;
    this.#members = new Map(
      members.filter(({ missing }) => !missing).map((member) => [member.rank, member]),
    );
    for (const number of this.#open.keys()) this.#close(number);
  }

  numberAt(lsn: number): number {
    return Math.floor(lsn / this.geometry.segmentBytes);
  }

  /** The file that holds this LSN, if there is one. */
  fileAt(lsn: number): LogFile | undefined {
    const number = this.numberAt(lsn);
    if (this.#last?.number === number) return this.#last.file;
    const file = this.#open.get(number) ?? this.#openSegment(number);
    if (file) this.#last = { number, file };
    return file;
  }

  /** Where this LSN is, or would be if its file were not missing. */
  placeOf(lsn: number): { file: string; offset: number } {
    const number = this.numberAt(lsn);
    const member = this.list.findLast(({ rank }) => rank <= number) ?? this.list[0];
    return { file: member.path, offset: lsn % this.geometry.segmentBytes };
  }

  /** The path that the segment of this LSN would have, after the last one that is there. */
  pathAfterLast(lsn: number): string {
    const { path } = this.list.at(-1)!;
    const name = segmentName(timelineOf(path), this.numberAt(lsn), this.geometry.segmentBytes);
    return join(dirname(path), name);
  }

  #openSegment(number: number): LogFile | undefined {
    const path = this.#members.get(number)?.path;
    if (!path) return undefined;
    if (this.#open.size >= 4) this.#close(this.#open.keys().next().value!);
    try {
      this.#open.set(number, this.files.open(path));
    } catch (error) {
      if (!hasCode(error, "ENOENT")) throw error;
    }
    return this.#open.get(number);
  }

  #close(number: number): void {
    this.files.close(this.#open.get(number)!);
    this.#open.delete(number);
    this.#last = undefined;
  }
}
