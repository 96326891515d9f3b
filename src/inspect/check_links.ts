// Finds segments from a plain copy of the store that was written to separately. Their headers and
// numbers may all be right, so only what comes after them can tell: the next segment's header names
// the seal before it, and the head names the newest frame.
import { inSegment } from "../lineage/mod.ts";
import {
  type Frame,
  FRAME_HEADER_BYTES,
  isNamedRightly,
  type Log,
  Overtaken,
  relateToCurrent,
  relateToNext,
  SEAL,
  Segment,
  SEGMENT_HEADER_BYTES,
  type SegmentHeader,
  type SegmentName,
  serialAfter,
  versionOf,
} from "../log/mod.ts";
import { type Findings, problemAt } from "./problem.ts";

function sealOf(segment: Segment): Frame | undefined {
  const last = segment.frameAt(Math.max(0, segment.size - FRAME_HEADER_BYTES), segment.size);
  return last?.kind === SEAL ? last : undefined;
}

function hasFrame(segment: Segment, test: (frame: Frame) => boolean): boolean {
  let frame = segment.findFrame(SEGMENT_HEADER_BYTES, segment.size);
  while (frame && !test(frame)) {
    frame = segment.findFrame(frame.offset + frame.length, segment.size);
  }
  return frame !== undefined;
}

/**
 * A diverged segment that is shorter than the true one looks as if it had been cut. A copy shows
 * the difference, if `isTrue` proves that its segment is the true one.
 */
function differsFromCopy(
  own: Segment,
  name: SegmentName,
  copy: Log | undefined,
  isTrue: (theirs: Segment) => boolean,
): boolean {
  const differs = copy &&
    inSegment(
      copy,
      name,
      (theirs) =>
        theirs.header?.storeId === own.header?.storeId && isTrue(theirs) &&
        (theirs.salt !== own.salt ||
          hasFrame(
            own,
            ({ offset, checksum }) =>
              (theirs.frameAt(offset, theirs.size)?.checksum ?? checksum) !== checksum,
          )),
    );
  return differs ?? false;
}

function isDisownedBy(
  next: SegmentHeader,
  segment: Segment,
  name: SegmentName,
  copy?: Log,
): boolean {
  const goesTooFar = (frame: Frame): boolean =>
    frame.firstLsn + frame.count > next.firstLsn || serialAfter(frame) > next.firstSerial;
  const seal = sealOf(segment);
  // Without a seal, this asks whether the next segment is a witness for this version at all.
  const isUnlinked = relateToNext(segment.header!, seal?.checksum ?? 0, next) === "diverged";
  if (seal) return isUnlinked || goesTooFar(seal);
  const hasOtherSeal = (frame: Frame): boolean =>
    isUnlinked && frame.kind === SEAL && frame.checksum !== next.link;
  return hasFrame(segment, (frame) => goesTooFar(frame) || hasOtherSeal(frame)) || (isUnlinked &&
    differsFromCopy(segment, name, copy, (theirs) => sealOf(theirs)?.checksum === next.link));
}

function isDisownedByHead(log: Log, segment: Segment, name: SegmentName, copy?: Log): boolean {
  const { damage, storedHead: head } = log;
  if (!damage || head?.sequence !== name.sequence) return false;
  const { offset, previous, link } = head.acked;
  const isTrue = (theirs: Segment): boolean =>
    theirs.frameAt(offset - previous, theirs.size)?.checksum === link;
  return differsFromCopy(segment, name, copy, isTrue);
}

export interface Unlinked {
  name: SegmentName;
  header: SegmentHeader;
  /** The first LSN of the segment that disowns it, if nothing vouches for that one either. */
  doubtedLsn?: number;
}

/** The segments after the head's own, if the first of them cannot follow what the head names. */
function intrudersPastHead(log: Log): Unlinked[] {
  const head = log.storedHead;
  const own = log.segments().find(({ sequence }) => sequence === head?.sequence);
  if (!head || !own) return [];
  const later = log.segments().filter(({ sequence }) => sequence > head.sequence).flatMap((name) =>
    inSegment(log, name, ({ header }) => header && { name, header }) ?? []
  );
  if (later.length === 0) return [];
  const { offset, previous, link, lsn, serial } = head.acked;
  const isBorneOut = inSegment(
    log,
    own,
    (segment) =>
      previous === 0
        ? segment.salt === head.salt
        : segment.frameAt(offset - previous, segment.size)?.checksum === link,
  );
  const { header: first } = later[0];
  const followsOtherSeal = head.sealed && first.sequence === head.sequence + 1 &&
    (first.link ?? link) !== link;
  const isRefuted = first.firstLsn < lsn || first.firstSerial < serial || followsOtherSeal;
  return isBorneOut && isRefuted ? later : [];
}

/** Where files share a sequence and the head or the next segment names one, these are the others. */
function doublesOf(log: Log): Set<string> {
  const bySequence = Map.groupBy(log.segments(), ({ sequence }) => sequence);
  const doubles = new Set<string>();
  const head = log.storedHead;
  for (const [sequence, names] of bySequence) {
    if (names.length < 2) continue;
    const following = bySequence.get(sequence + 1);
    const link = following?.length === 1 &&
      inSegment(log, following[0], ({ header }) => header?.link);
    const isNamed = (segment: Segment): boolean =>
      sequence === head?.sequence
        ? segment.salt === head.salt
        : segment.header !== undefined && sealOf(segment)?.checksum === (link || NaN);
    const others = names.filter((name) => !inSegment(log, name, isNamed));
    if (others.length < names.length) others.forEach(({ name }) => doubles.add(name));
  }
  return doubles;
}

/** The check runs backwards from the head, and a segment that is itself disowned is no witness. */
export function findUnlinked(log: Log, copy?: Log): Unlinked[] {
  const unlinked = intrudersPastHead(log);
  if (unlinked.length > 0) return unlinked;
  const { control, control: { revision } } = log;
  const doubles = doublesOf(log);
  let next: { header: SegmentHeader; isVouchedFor: boolean } | undefined;
  for (const name of log.segments().toReversed()) {
    inSegment(log, name, (segment) => {
      const { header } = segment;
      if (!header || !isNamedRightly(header, name)) return;
      if (relateToCurrent(control, header) !== "same") return;
      if (doubles.has(name.name)) return void unlinked.push({ name, header });
      const isNewest = name.sequence === log.end.sequence;
      const isDisowned = isNewest
        ? isDisownedByHead(log, segment, name, copy)
        : next && isDisownedBy(next.header, segment, name, copy);
      if (isDisowned) {
        const doubtedLsn = next && !next.isVouchedFor ? next.header.firstLsn : undefined;
        unlinked.push({ name, header, doubtedLsn });
      } else if (!isNewest) {
        const isLinked = next?.isVouchedFor &&
          next.header.link === (sealOf(segment)?.checksum ?? 0);
        next = {
          header,
          isVouchedFor: isLinked || versionOf(control, name.sequence)?.[3] === header.salt,
        };
      } else if (log.damage?.code !== "foreign-segment") {
        next = { header, isVouchedFor: log.storedHead?.salt === header.salt };
      }
    });
  }
  if (unlinked.length > 0 && log.changedSince(revision)) throw new Overtaken(log.path);
  return unlinked.reverse();
}

export function checkLinks(log: Log, findings: Findings): void {
  for (const { name } of findUnlinked(log)) {
    const file = log.segmentPath(name);
    if (findings.problems.some((known) => known.file === file && known.offset === 0)) continue;
    const description = "the segment and its neighbour come from two copies of the store";
    findings.problem(problemAt("stale-segment", file, 0, description));
  }
}
