// What lies where in a store, for `inspect --map`. It reads everything, as `verify` does.
import { ENTRIES, GAP, type Log, RECORDS, untilSettled } from "../log/mod.ts";
import { checkpointLsn, type PageHeader } from "../pages/mod_header.ts";
import { mapPages, type PageSummary } from "./pages/describe.ts";
import { checkLog, type OnProgress } from "./check_log.ts";
import { checkPages } from "./check_pages.ts";
import { listSegments, type SegmentSummary } from "./summary.ts";
import { Findings } from "./problem.ts";
import { type CheckTarget, hasPages, withPages } from "../source/mod.ts";
import type { BadStep, Step } from "./walk.ts";

/** Where several fall in one slice, the later in this list is the one shown. */
export const SLICE_KINDS = [
  "none",
  "entries",
  "records",
  "mixed",
  "gap",
  "checkpoint",
  "damage",
] as const;
export type SliceKind = typeof SLICE_KINDS[number];
export const SLICES = 32;

export interface SegmentMap extends SegmentSummary {
  /** Equal parts of the file. */
  slices: SliceKind[];
  holdsCheckpoint: boolean;
  damaged: boolean;
}

export const PAGE_TYPES = ["header", "branch", "leaf", "overflow", "free", "damaged"] as const;

export interface PageMap {
  file: string;
  /** By page id: an index into `PAGE_TYPES`, and the percentage of the page in use. */
  types: number[];
  fills: number[];
}

export interface StoreMap {
  segments: SegmentMap[];
  pages?: PageMap;
  checkpointLsn?: number;
  findings: Findings;
}

function mark(segment: SegmentMap, kind: SliceKind, offset: number, end: number): void {
  const sliceOf = (at: number): number =>
    Math.min(SLICES - 1, Math.floor(at * SLICES / (segment.bytes || 1)));
  const rank = SLICE_KINDS.indexOf(kind);
  for (let slice = sliceOf(offset); slice <= sliceOf(Math.max(offset, end - 1)); slice++) {
    const before = segment.slices[slice];
    const mixes = before !== kind &&
      [before, kind].every((one) => one === "entries" || one === "records");
    if (mixes) segment.slices[slice] = "mixed";
    else if (rank > SLICE_KINDS.indexOf(before)) segment.slices[slice] = kind;
  }
}

function mapLog(
  log: Log,
  findings: Findings,
  header: PageHeader | undefined,
  onProgress?: OnProgress,
): SegmentMap[] {
  const segments = listSegments(log).map((segment): SegmentMap => (
    { ...segment, slices: Array(SLICES).fill("none"), holdsCheckpoint: false, damaged: false }
  ));
  const bySequence = new Map(segments.map((segment) => [segment.sequence, segment]));
  const visit = (step: Step | BadStep): void => {
    const segment = bySequence.get(step.name?.sequence ?? 0);
    if (!segment) return;
    if ("damage" in step) {
      const { offset = 0, endOffset = offset } = step.damage;
      segment.damaged = true;
      return mark(segment, "damage", offset, endOffset);
    }
    const { kind, offset, length, serial } = step.frame;
    const slice = kind === ENTRIES
      ? "entries"
      : kind === RECORDS
      ? "records"
      : kind === GAP && "gap";
    if (slice) mark(segment, slice, offset, offset + length);
    if (kind > RECORDS || serial + 1 !== header?.position.serial) return;
    segment.holdsCheckpoint = true;
    mark(segment, "checkpoint", offset + length - 1, offset + length);
  };
  checkLog(log, findings, { visit, onProgress });
  return segments;
}

export async function mapTarget(subject: CheckTarget, onProgress?: OnProgress): Promise<StoreMap> {
  const { log, kind } = subject;
  const map: StoreMap = { segments: [], findings: new Findings() };
  const pageFindings = new Findings();
  const header = !hasPages(subject) ? undefined : await withPages(subject, (target) => {
    const pages: PageMap = map.pages = { file: target.paths.pages, types: [], fills: [] };
    const found = mapPages(target, ({ type, fill }: PageSummary) => {
      pages.types.push(PAGE_TYPES.indexOf(type));
      pages.fills.push(Math.round(fill * 100));
    });
    // A page can be sound by itself and still be out of place in the tree.
    for (const { page = Infinity } of checkPages(subject, target, pageFindings).problems) {
      if (page < pages.types.length) pages.types[page] = PAGE_TYPES.indexOf("damaged");
    }
    return found;
  });
  map.checkpointLsn = header && checkpointLsn(header);
  if (log && kind !== "pages") {
    map.segments = untilSettled(
      log,
      () => mapLog(log, map.findings = new Findings(), header, onProgress),
    );
  }
  pageFindings.problems.forEach((problem) => map.findings.problem(problem));
  pageFindings.warnings.forEach((warning) => map.findings.warn(warning));
  return map;
}
