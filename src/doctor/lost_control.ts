// What can be known of a store when both of its control files are damaged or missing.
import { WalError } from "../errors.ts";
import type { Disk } from "../io/disk.ts";
import { readSmallFile } from "../io/files.ts";
import { KIB } from "../limits.ts";
import { type Control, CONTROL_FILES, decodeControl, filesTag } from "../log/control.ts";
import { decodeHead, type Head, HEAD_BYTES } from "../log/head.ts";
import { HEAD, segmentsIn, WAL } from "../log/layout.ts";
import type { Log } from "../log/log.ts";
import { controlAround } from "../log/lone_layout.ts";
import { Segment } from "../log/segment.ts";
import {
  decodeSegmentHeader,
  SEGMENT_HEADER_BYTES,
  type SegmentHeader,
} from "../log/segment_header.ts";
import { readPageHeader } from "../pages/copy.ts";
import { pagePaths } from "../pages/create.ts";
import { orDamage } from "../tables/survey.ts";

/** A longer control file is not worth the search, whose cost is the square of this. */
const MENDED_BYTES = 8 * KIB;
/** How many rewrites that touched no segment are allowed for. */
const UNSEEN_REWRITES = 1000;

export interface RecoveredControl {
  control: Control;
  /** False if it was pieced together from the segments, without the settings and the key. */
  exact: boolean;
  /** The copy from which the settings and the key were taken. */
  donor?: string;
}

/** The start of one copy joined to the end of the other, then each copy with one bit put right. */
function* mendings(copies: Buffer[]): Generator<Buffer> {
  for (const [first, second] of copies.length === 2 ? [copies, copies.toReversed()] : []) {
    for (let at = 0; at < Math.min(first.length, second.length); at++) {
      if (first[at] !== second[at]) {
        yield Buffer.concat([first.subarray(0, at + 1), second.subarray(at + 1)]);
      }
    }
  }
  for (const copy of copies) {
    for (let bit = 0, end = 8 * (copy.findLastIndex(Boolean) + 1); bit < end; bit++) {
      copy[bit >> 3] ^= 1 << (bit & 7);
      yield copy;
      copy[bit >> 3] ^= 1 << (bit & 7);
    }
  }
}

/** Worth the trouble because the wrapped key is nowhere else. The checksum decides. */
function mendControl(disk: Disk, path: string): Control | undefined {
  const copies = CONTROL_FILES.flatMap((name) =>
    readSmallFile(disk, `${path}/${name}`, MENDED_BYTES) ?? []
  );
  for (const bytes of mendings(copies)) {
    const control = decodeControl(bytes, path);
    if (control) return control;
  }
}

export function readSegmentHeader(disk: Disk, file: string): SegmentHeader | undefined {
  const bytes = readSmallFile(disk, file, SEGMENT_HEADER_BYTES);
  return bytes && decodeSegmentHeader(bytes, file)?.header;
}

/** The headers of the store that most of the segments belong to, oldest first. */
function ownHeaders(disk: Disk, path: string): SegmentHeader[] {
  const headers = segmentsIn(disk, `${path}/${WAL}`).flatMap(({ name }) =>
    readSegmentHeader(disk, `${path}/${WAL}/${name}`) ?? []
  );
  const stores = Map.groupBy(headers, (header) => header.storeId);
  return [...stores.values()].sort((a, b) => b.length - a.length)[0] ?? [];
}

/** Assumes the worst of what came before: records were released, and any rewrite was an erasure. */
function controlFrom(header: SegmentHeader): Control {
  const { firstSerial, generations } = header;
  return {
    ...controlAround(header),
    releasedSerial: firstSerial - 1,
    erasedAt: generations.rewrite,
  };
}

function firstSerialIn(disk: Disk, file: string): number {
  const segment = new Segment(disk.open(file, "read"));
  try {
    return segment.frameAt(SEGMENT_HEADER_BYTES, segment.size)?.serial || 1;
  } finally {
    segment.close();
  }
}

/** The head is a witness only for its own generation, so that generation is looked for. */
function matchHead(control: Control, head: Head): Control {
  for (let unseen = 0; unseen <= UNSEEN_REWRITES; unseen++) {
    const generations = { ...control.generations, rewrite: control.generations.rewrite + unseen };
    const candidate = { ...control, generations, revision: head.revision + 1 };
    if (filesTag(candidate) === head.filesTag) return candidate;
  }
  return control;
}

/** Segments go only once the page file has their records, so it lacks none that have gone. */
function releasedSerialOf(disk: Disk, path: string, firstSerial: number): number {
  const header = orDamage(() => readPageHeader(disk, pagePaths(path)));
  const needed = header instanceof WalError
    ? undefined
    : header.openTransaction?.from ?? header.position;
  return Math.max(0, Math.min(firstSerial, needed?.serial ?? Infinity) - 1);
}

function withDonor(control: Control, donor: Log | undefined): RecoveredControl {
  const theirs = donor?.control;
  const { history, branch, key } = control.generations;
  if (
    theirs?.storeId !== control.storeId || theirs.generations.key !== key ||
    theirs.key?.wrapped === ""
  ) {
    return { control, exact: false };
  }
  const isSameHistory = theirs.generations.history === history &&
    theirs.generations.branch === branch;
  const { settings, createdUs, branches, trimBefore } = theirs;
  const taken = {
    settings,
    createdUs,
    key: theirs.key,
    ...isSameHistory && { branches, trimBefore },
  };
  return { control: { ...control, ...taken }, exact: false, donor: donor!.path };
}

/** Undefined if not even a segment header is left. */
export function recoverControl(
  disk: Disk,
  path: string,
  donor?: Log,
): RecoveredControl | undefined {
  const mended = mendControl(disk, path);
  if (mended) return { control: mended, exact: true };
  const headers = ownHeaders(disk, path);
  if (headers.length === 0) return undefined;
  const newest = headers.reduce((best, header) => {
    const [a, b] = [header.generations, best.generations];
    return (a.key - b.key || a.history - b.history || a.rewrite - b.rewrite) > 0 ? header : best;
  });
  const { start, createdUs } = controlFrom(headers[0]);
  const control = { ...controlFrom(newest), start, createdUs };
  const [first] = segmentsIn(disk, `${path}/${WAL}`);
  if (first.sequence < start.sequence) {
    const serial = firstSerialIn(disk, `${path}/${WAL}/${first.name}`);
    control.start = { sequence: first.sequence, lsn: first.firstLsn, serial };
  }
  control.releasedSerial = releasedSerialOf(disk, path, control.start.serial);
  const head = decodeHead(readSmallFile(disk, `${path}/${HEAD}`, HEAD_BYTES) ?? Buffer.alloc(0));
  return withDonor(head ? matchHead(control, head) : control, donor);
}
