// What the segments, the head and the page file say of their store, without any control file.
import {
  type Control,
  controlAround,
  decodeHead,
  decodeSegmentHeader,
  filesTag,
  HEAD,
  type Head,
  HEAD_BYTES,
  type Log,
  Segment,
  SEGMENT_HEADER_BYTES,
  type SegmentHeader,
  segmentsIn,
  WAL,
} from "../log/mod.ts";
import { WalError } from "../errors.ts";
import { type Disk, readSmallFile } from "../io/mod.ts";
import { readPageHeader } from "../pages/mod.ts";
import { pagePaths } from "../pages/mod_header.ts";
import { orDamage } from "../tables/mod.ts";

/** How many rewrites that touched no segment are allowed for. */
const UNSEEN_REWRITES = 1000;

export function readSegmentHeader(disk: Disk, file: string): SegmentHeader | undefined {
  const bytes = readSmallFile(disk, file, SEGMENT_HEADER_BYTES);
  return bytes && decodeSegmentHeader(bytes, file)?.header;
}

export function storeIdOfPages(disk: Disk, path: string): string | undefined {
  const header = orDamage(() => readPageHeader(disk, pagePaths(path)));
  return header instanceof WalError ? undefined : Buffer.from(header.storeId).toString("hex");
}

/**
 * The headers of the store that most of the files belong to, oldest first. The head and the page
 * file each have a vote, and the copy breaks a tie.
 */
function ownHeaders(disk: Disk, path: string, donor: Log | undefined): SegmentHeader[] {
  const headers = segmentsIn(disk, `${path}/${WAL}`).flatMap(({ name }) =>
    readSegmentHeader(disk, `${path}/${WAL}/${name}`) ?? []
  );
  const [head, pagesId] = [readHead(disk, path), storeIdOfPages(disk, path)];
  const votesFor = (group: SegmentHeader[]): number => {
    const { storeId } = group[0];
    return group.length + Number(group.some(({ salt }) => salt === head?.salt)) +
      Number(storeId === pagesId) + Number(storeId === donor?.control.storeId) / 2;
  };
  const stores = Map.groupBy(headers, (header) => header.storeId);
  const own = [...stores.values()].sort((a, b) => votesFor(b) - votesFor(a))[0] ?? [];
  return own.sort((a, b) => a.sequence - b.sequence);
}

/** Assumes the worst of what came before: records were removed, and any rewrite was an erasure. */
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

/** Looks for the head's rewrite generation, since a head counts only for files of its own generation. */
function matchHead(control: Control, head: Head): Control {
  for (let unseen = 0; unseen <= UNSEEN_REWRITES; unseen++) {
    const generations = { ...control.generations, rewrite: control.generations.rewrite + unseen };
    const erasedAt = generations.rewrite;
    const candidate = { ...control, generations, erasedAt, revision: head.revision + 1 };
    if (filesTag(candidate) === head.filesTag) return candidate;
  }
  return control;
}

/** A segment is removed only once the page file has its records, which bounds what was removed. */
function releasedSerialOf(disk: Disk, path: string, firstSerial: number): number {
  const header = orDamage(() => readPageHeader(disk, pagePaths(path)));
  const needed = header instanceof WalError
    ? undefined
    : header.openTransaction?.from ?? header.position;
  return Math.max(0, Math.min(firstSerial, needed?.serial ?? Infinity) - 1);
}

export function readHead(disk: Disk, path: string): Head | undefined {
  return decodeHead(readSmallFile(disk, `${path}/${HEAD}`, HEAD_BYTES) ?? Buffer.alloc(0));
}

/** Undefined if not even a segment header is left. */
export function controlFromSegments(disk: Disk, path: string, donor?: Log): Control | undefined {
  const headers = ownHeaders(disk, path, donor);
  if (headers.length === 0) return undefined;
  const newest = headers.reduce((best, header) => {
    const [a, b] = [header.generations, best.generations];
    return (a.key - b.key || a.history - b.history || a.rewrite - b.rewrite) > 0 ? header : best;
  });
  const { start, createdUs } = controlFrom(headers[0]);
  const format = headers.find(({ format }) => format)?.format;
  const control = { ...controlFrom(newest), start, createdUs, format };
  const [first] = segmentsIn(disk, `${path}/${WAL}`);
  const firstFile = `${path}/${WAL}/${first.name}`;
  // Another store's segment says nothing of where this log starts.
  if (first.sequence < start.sequence && !readSegmentHeader(disk, firstFile)) {
    const serial = firstSerialIn(disk, firstFile);
    control.start = { sequence: first.sequence, lsn: first.firstLsn, serial };
  }
  control.releasedSerial = releasedSerialOf(disk, path, control.start.serial);
  const head = readHead(disk, path);
  return head ? matchHead(control, head) : control;
}

/**
 * Whether a rewrite after generation `known` has left no segment of its own, while a segment from
 * before it is there. That segment may be the one that it replaced, put back.
 */
export function hasUnseenRewrite(
  disk: Disk,
  path: string,
  control: Control,
  known: number,
): boolean {
  const headers = ownHeaders(disk, path, undefined);
  // A rewrite gives its segments no link, whereas a writer links each new one to the last.
  const seen = new Set(headers.flatMap(({ link, generations }) => link ? [] : generations.rewrite));
  const oldest = headers.reduce(
    (low, { generations }) => Math.min(low, generations.rewrite),
    Infinity,
  );
  for (let rewrite = control.generations.rewrite; rewrite > Math.max(known, oldest); rewrite--) {
    if (!seen.has(rewrite)) return true;
  }
  return false;
}
