// A segment's header names the seal that came before it. That shows a sealed segment from a plain
// copy of the store that was written to separately, whose numbers may all be right.
import { relateToNext } from "../lineage/segments.ts";
import { FRAME_HEADER_BYTES, SEAL } from "../log/frame.ts";
import { WAL } from "../log/layout.ts";
import type { Log } from "../log/log.ts";
import { Segment } from "../log/segment.ts";
import type { SegmentHeader, SegmentName } from "../log/segment_header.ts";
import { Overtaken } from "../log/walker.ts";
import { type Findings, problemAt } from "./problem.ts";

function endsOf(log: Log, { name }: SegmentName): { header?: SegmentHeader; seal?: number } {
  const file = log.openFile(`${WAL}/${name}`, "read");
  if (!file) return {};
  const segment = new Segment(file);
  try {
    const last = segment.frameAt(Math.max(0, segment.size - FRAME_HEADER_BYTES), segment.size);
    return { header: segment.header, seal: last?.kind === SEAL ? last.checksum : undefined };
  } finally {
    segment.close();
  }
}

/**
 * The segments that the one after them disowns. The head vouches for the newest, so the check runs
 * backwards, and a segment that is itself disowned is no witness.
 */
export function findUnlinked(log: Log): { name: SegmentName; header: SegmentHeader }[] {
  const unlinked = [];
  const { revision } = log.control;
  let next: SegmentHeader | undefined;
  for (const name of log.segments().toReversed()) {
    const { header, seal } = endsOf(log, name);
    const isDisowned = header && next && seal !== undefined &&
      relateToNext(header, seal, next) === "diverged";
    if (isDisowned) unlinked.push({ name, header });
    const isNewestForeign = name.sequence === log.end.sequence && header?.salt !== log.end.salt;
    next = isDisowned || isNewestForeign ? undefined : header;
  }
  if (unlinked.length > 0 && log.changedSince(revision)) throw new Overtaken(log.path);
  return unlinked.reverse();
}

export function checkLinks(log: Log, findings: Findings): void {
  for (const { name } of findUnlinked(log)) {
    const file = log.segmentPath(name);
    if (findings.problems.some((known) => known.file === file && known.offset === 0)) continue;
    const description = "the segment is not the one that the next segment was written after";
    findings.problem(problemAt("stale-segment", file, 0, description));
  }
}
