// Writes the files of a restored store into the stage: segments up to the restore point, the last of them
// under a new history, and a page file that is no further on than the point.
import { branchOff, isSameStore } from "../../lineage/mod.ts";
import { hasCode, lsnRange, WalError } from "../../errors.ts";
import { randomU32 } from "../../io/mod.ts";
import {
  cipherOf,
  type Control,
  Damage,
  type Frame,
  type Head,
  headOfNewSegment,
  type Log,
  newSegmentHeader,
  parseRuns,
  type Position,
  positionAt,
  Segment,
  SEGMENT_HEADER_BYTES,
  SegmentBuilder,
  type StoredBody,
} from "../../log/mod.ts";
import { cutFrame } from "../../log/mod_rewrite.ts";
import { copyOpenPageFile, withPageFile } from "../../pages/mod.ts";
import {
  createPageFile,
  isAuthentic,
  pageDamage,
  type PageHeader,
} from "../../pages/mod_header.ts";
import { addRecords } from "../../rewrite/mod.ts";
import { pagePathsOf } from "../../tables/mod.ts";
import type { Chain, ChainSegment } from "./chain.ts";
import type { PointFinder, RestorePoint } from "./point.ts";
import {
  type CopyProgress,
  copySegment,
  type Extent,
  indexBytesOf,
  surveySegment,
} from "../segment_copy.ts";
import type { StoreCopy } from "../store_copy.ts";

function missing(file: string, lsn: number, nextLsn: number | undefined): Damage {
  return new Damage("missing-segment", { file, lsn, lastLsn: nextLsn && nextLsn - 1 });
}

function stageSegment(
  copy: StoreCopy,
  link: ChainSegment,
  finder: PointFinder,
  start: Control["start"],
  previous: ChainSegment | undefined,
): Extent {
  const { log, name } = link;
  let { header } = surveySegment(log, name);
  // Where the backup and the archive meet, the segment before may be another version than the one
  // that this one was written after. The chain has compared their frames, so the link is dropped.
  if (previous && previous.log !== log && header.link !== finder.end?.end.link) {
    header = { ...header, link: undefined };
  }
  if (!isSameStore(header, log.control)) {
    throw new Damage("foreign-segment", { file: log.segmentPath(name) });
  }
  const { lsn, serial } = finder.end?.end ?? start;
  if (header.firstLsn !== lsn || header.firstSerial !== serial || finder.end?.sealed === false) {
    throw missing(log.path, lsn, header.firstLsn);
  }
  link.check?.();
  finder.enter(header);
  const visit = (frame: Frame): boolean => finder.see(frame);
  const end = finder.isDone
    ? finder.end!.end
    : copySegment(log, header, copy.disk, copy.segmentPath(header), visit);
  if (!finder.isDone) copy.stageIndex(header, indexBytesOf(log, name, { header, end }));
  return { header, end };
}

/** Copies segments until the finder is done or the chain ends. */
export function stageChain(
  copy: StoreCopy,
  chain: Chain,
  finder: PointFinder,
  progress?: CopyProgress,
): Extent[] {
  const { links, control, last } = chain;
  const extents: Extent[] = [];
  let bytes = 0;
  for (const [index, link] of links.entries()) {
    const previous = links[index - 1];
    try {
      extents.push(stageSegment(copy, link, finder, control.start, previous));
    } catch (error) {
      if (!hasCode(error, "ENOENT") || (error as WalError).file?.startsWith(copy.stage)) {
        throw error;
      }
      // The backup's own part of a segment that the archive lacks may reach the goal.
      if (link.own) extents.push(stageSegment(copy, link.own, finder, control.start, previous));
      if (finder.isDone) return extents;
      const lsn = finder.end?.end.lsn ?? control.start.lsn;
      const nextLsn = links[index + 1]?.name.firstLsn ?? last.end.lsn;
      throw missing(link.log.segmentPath(link.name), lsn, nextLsn);
    }
    if (finder.isDone) return extents;
    bytes += extents.at(-1)!.end.offset;
    progress?.(bytes, Math.round(bytes / (index + 1) * links.length));
  }
  const { lsn, serial } = finder.end?.end ?? control.start;
  const isShort = lsn < last.end.lsn || serial < last.end.serial;
  if (isShort) throw missing(last.path, lsn, last.end.lsn);
  if (last.damage) throw last.damage;
  return extents;
}

/** A frame of the first `count` entries of `frame`. */
function shortened(log: Log, file: string, frame: Frame, count: number): StoredBody {
  const plain = log.codec.decode(frame);
  const runs = plain && parseRuns(plain, frame);
  if (!runs) {
    const range = lsnRange(frame.firstLsn, frame.firstLsn + frame.count - 1);
    throw new WalError("damaged", `${range} of ${log.path} cannot be decoded`, { file });
  }
  return cutFrame(frame, runs, frame.firstLsn + count - 1, log.codec);
}

/** Gives `builder` the frames of the staged segment up to the point. */
function refill(builder: SegmentBuilder, source: Log, staged: string, point: RestorePoint): void {
  if (point.sealed || (point.end.offset === SEGMENT_HEADER_BYTES && point.extraEntries === 0)) {
    return;
  }
  const segment = new Segment(source.disk.open(staged, "read"));
  const next = (): Frame => {
    const { offset } = builder.point;
    const frame = segment.frameAt(offset, segment.size);
    if (!frame) throw new Damage("bad-frame", { file: staged, offset });
    return frame;
  };
  try {
    while (builder.point.offset < point.end.offset) builder.copy(next());
    if (point.extraEntries > 0) builder.add(shortened(source, staged, next(), point.extraEntries));
  } finally {
    segment.close();
  }
}

/**
 * Starts the new history: its first segment has a new salt, so it is never taken for the old.
 * `records` follow the point there, and `atPoint` is the segment as far as the point.
 */
export function stageLastSegment(
  copy: StoreCopy,
  source: Log,
  old: Control,
  point: RestorePoint,
  { records, keptRecords }: { records: Buffer[]; keptRecords: boolean },
): { control: Control; extent: Extent; atPoint: Extent } {
  const { disk } = copy;
  const start = point.sealed
    ? { sequence: point.header.sequence + 1, lsn: point.end.lsn, serial: point.end.serial }
    : {
      sequence: point.header.sequence,
      lsn: point.header.firstLsn,
      serial: point.header.firstSerial,
    };
  const { sequence } = start;
  const lsn = point.end.lsn + point.extraEntries;
  const control: Control = {
    ...old,
    ...branchOff(old, { branch: randomU32(disk), sequence, lsn, keptRecords }),
    // The record of versions describes one store's files, and these may come from two.
    versions: undefined,
    start: { ...old.start, absent: undefined },
    archivedSequence: Math.min(old.archivedSequence, sequence - 1),
  };
  const header = newSegmentHeader(disk, control, start);
  const path = copy.segmentPath(header);
  const builder = new SegmentBuilder(disk, `${path}.new`, header);
  let atPoint: Extent;
  try {
    refill(builder, source, copy.segmentPath(point.header), point);
    atPoint = { header, end: builder.point };
    addRecords(builder, source, records, point.timeUs ?? header.createdUs);
    builder.finish();
  } finally {
    builder.close();
  }
  disk.rename(`${path}.new`, path);
  copy.stageIndex(header, Buffer.alloc(0));
  return { control, extent: { header, end: builder.point }, atPoint };
}

export function isPast(position: Position, point: Extent): boolean {
  return position.serial > point.end.serial || position.lsn > point.end.lsn ||
    position.sequence > point.header.sequence;
}

/** Stages the page file, or an empty one, and returns its header. */
export function stageTables(
  copy: StoreCopy,
  source: Log,
  pages: PageHeader | undefined,
  last: Extent,
): Pick<PageHeader, "position" | "openTransaction"> {
  const { disk, stage } = copy;
  if (!pages) {
    const { sequence, lsn, serial } = source.control.start;
    const position = { sequence, salt: 0, offset: 0, lsn, serial };
    createPageFile(disk, stage, source.storeId, cipherOf(source.control), position);
    return { position };
  }
  return withPageFile(disk, pagePathsOf(source), (file) => {
    const { encryption } = source;
    // No table changed in between, and the records after the point take the cursors back.
    const state = { position: positionAt(last.header, last.end), openTransaction: undefined };
    const moves = isPast(pages.position, last);
    if (moves && !isAuthentic(pages, encryption)) {
      throw pageDamage(file.paths.pages, 0, "fails authentication", "page-header");
    }
    file.requireStaging();
    copyOpenPageFile(disk, file, stage, moves ? { state, encryption } : undefined);
    return moves ? state : pages;
  });
}

/** The head of a log of these segments, beside a page file in this state. */
export function headOf(
  extents: Extent[],
  pages: Pick<PageHeader, "position" | "openTransaction">,
  recordSerial: number,
): Head {
  const { header, end } = extents.at(-1)!;
  const first = extents[0];
  const { position } = pages;
  const isPending = recordSerial >= position.serial || pages.openTransaction !== undefined;
  const start = { offset: 0, lsn: first.header.firstLsn, serial: first.header.firstSerial };
  const from = position.sequence < first.header.sequence
    ? positionAt(first.header, start)
    : position;
  const after = extents.filter((extent) => extent.header.sequence >= from.sequence);
  const backlogBytes = after.reduce((sum, extent) => sum + extent.end.offset, -from.offset);
  return {
    ...headOfNewSegment(header),
    filesTag: 0,
    revision: 0,
    tick: 0,
    bootId: 0,
    changing: false,
    doubt: false,
    acked: end,
    pagesTag: 0,
    appliedSerial: position.serial,
    pending: isPending ? from : undefined,
    backlogBytes: isPending ? Math.max(0, backlogBytes) : 0,
  };
}
