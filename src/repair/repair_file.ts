// Repairs a lone segment or page file into a copy beside it. The original is not touched.
import { ENCRYPTION_OVERHEAD } from "../crypto/mod.ts";
import { shellPath, WalError } from "../errors.ts";
import { type Disk, listIfPresent, nameOf, parentOf } from "../io/mod.ts";
import {
  cipherOf,
  encodeSegmentHeader,
  type Frame,
  holdsData,
  type Log,
  type LoneLayout,
  MORE,
  newSegmentHeader,
  parseSegmentName,
  pointAfter,
  readControl,
  SEAL,
  Segment,
  SEGMENT_HEADER_BYTES,
  SegmentBuilder,
  ZSTD,
} from "../log/mod.ts";
import { PAGE_FILE } from "../pages/mod_header.ts";
import { checkPages, Findings } from "../inspect/mod.ts";
import { checkRepairedFile } from "./check_result.ts";
import { withFlippedBitsCorrected } from "./log/flipped_frames.ts";
import { patchedDisk } from "./patched_disk.ts";
import type { RepairPlan } from "./plan.ts";
import { planLog } from "./log/plan_log.ts";
import { planLonePages } from "./pages/plan_pages.ts";
import { rebuildLog } from "./log/rebuild_log.ts";
import type { Outcome, StoreRepairOptions } from "./repair_store.ts";
import { type CheckTarget, withPages } from "../source/mod.ts";

const NO_STORE_ID = "0".repeat(32);
const ZSTD_MAGIC = "28b52ffd";

function looksEncrypted(frame: Frame): boolean {
  return holdsData(frame) &&
    (frame.flags & ZSTD
      ? frame.body.toString("hex", 0, 4) !== ZSTD_MAGIC
      : frame.body.length === frame.plainLength + ENCRYPTION_OVERHEAD);
}

/** The disk as it would be if a segment that has lost both copies of its header had them again. */
export function withHeaderRestored(disk: Disk, file: string): Disk {
  const segment = new Segment(disk.open(file, "read"));
  try {
    const first = segment.findFrame(SEGMENT_HEADER_BYTES, segment.size);
    const name = parseSegmentName(nameOf(file));
    const home = name && readControl(disk, `${parentOf(file)}/..`).control;
    if (!first || (!home && looksEncrypted(first))) {
      const reason = first ? "it is encrypted" : "no frame in it can be recognised";
      const message =
        `${file} has lost its header and ${reason}, so it cannot be repaired alone; ` +
        "run the repair on its store";
      throw new WalError("damaged", message, { file, offset: 0, code: "bad-segment-header" });
    }
    const header = encodeSegmentHeader({
      cipher: home ? cipherOf(home) : 0,
      format: home?.format,
      salt: segment.salt!,
      storeId: home?.storeId ?? NO_STORE_ID,
      sequence: name?.sequence || 1,
      firstLsn: Math.min(name?.firstLsn || Infinity, first.firstLsn),
      firstSerial: first.serial || 1,
      createdUs: first.timeUs,
      generations: home?.generations ?? { history: 0, branch: 0, rewrite: 0, key: 0 },
    });
    // One copy stays damaged, so that the check reports it and the segment is written anew.
    return patchedDisk(disk, file, new Map([[0, header.subarray(0, SEGMENT_HEADER_BYTES / 2)]]));
  } finally {
    segment.close();
  }
}

/** Nobody appends to a lone file, so the sound frames after a torn place can safely be kept. */
function reachPastTear(log: Log): void {
  const { torn } = log.tail;
  if (!torn || torn.zeros) return;
  const segment = log.openSegment(log.segments()[0]);
  try {
    let frame = segment.findFrame(torn.offset, segment.size);
    for (; frame; frame = segment.findFrame(frame.offset + frame.length, segment.size)) {
      if (frame.flags & MORE || frame.firstLsn < log.end.lsn) continue;
      log.head = { ...log.head, acked: pointAfter(frame), sealed: frame.kind === SEAL };
    }
  } finally {
    segment.close();
  }
  const { offset } = log.end;
  log.tail = { ...log.tail, torn: offset < torn.endOffset ? { ...torn, offset } : undefined };
}

/** Approves the plan, has `write` make the copy in a scratch directory, and moves it into place. */
async function writeBeside(
  { disk, path, log }: CheckTarget,
  plan: RepairPlan,
  options: StoreRepairOptions,
  write: (directory: string) => string | Promise<string>,
): Promise<Outcome> {
  if (plan.actions.length === 0) return { ...plan, written: [] };
  const file = `${path}.repaired`;
  plan.actions = plan.actions.filter(({ kind }) => kind !== "rewrite-segment");
  plan.actions.push({ kind: "write-copy", file, message: `write the repaired copy ${file}` });
  if (log && readControl(disk, log.path).control) {
    plan.notes.push(
      `the store is not changed; \`walctl repair ${shellPath(log.path)}\` mends it in place`,
    );
  }
  if (options.dryRun) return { ...plan, written: [] };
  if (disk.stat(file)) {
    throw new WalError("invalid", `${file} already exists; move it away first`, {
      file,
      code: "EEXIST",
    });
  }
  await options.approve(plan);
  const scratch = `${path}.repairing`;
  disk.makeDirectory(scratch);
  try {
    const copy = await write(scratch);
    await checkRepairedFile(disk, copy, path);
    disk.rename(copy, file);
  } finally {
    for (const name of listIfPresent(disk, scratch)) disk.remove(`${scratch}/${name}`);
    disk.remove(scratch);
  }
  disk.syncDirectory(parentOf(file));
  return { ...plan, written: [file] };
}

export function repairSegment(subject: CheckTarget, options: StoreRepairOptions): Promise<Outcome> {
  const { disk, path } = subject;
  const log = subject.log!;
  const { plan, repair, end } = withFlippedBitsCorrected(log, false, (rewritten) => {
    reachPastTear(log);
    return planLog(log, { ...options, rewritten });
  });
  const { start } = log.control;
  const { torn } = log.tail;
  if (torn) {
    const message = `leave out the torn tail, from offset ${torn.offset}`;
    plan.actions.push({ kind: "cut-torn-tail", file: path, message });
    if (!torn.zeros) {
      const description = `the tail may have held LSNs from ${end.lsn} on; only the store can say`;
      plan.doubts.push({ records: undefined, firstLsn: end.lsn, description });
    }
  }
  // As a later version of the original, the copy is accepted if someone puts it in its place.
  const { generations, format } = (log.layout as LoneLayout).header;
  const control = {
    ...log.control,
    format: format ?? log.control.format ?? options.copy?.log.control.format,
    generations: { ...generations, rewrite: generations.rewrite + 1 },
  };
  const spans = [{ firstSequence: start.sequence, lastSequence: start.sequence, start }];
  return writeBeside(subject, plan, options, (directory) => {
    const file = `${directory}/${nameOf(path)}`;
    rebuildLog({
      log,
      plan: { ...repair, spans },
      end,
      copy: options.copy,
      startSegment: (from) =>
        new SegmentBuilder(disk, file, newSegmentHeader(disk, control, { ...from, link: 0 })),
    });
    return file;
  });
}

export async function repairLonePages(
  subject: CheckTarget,
  options: StoreRepairOptions,
): Promise<Outcome> {
  const findings = new Findings();
  const plan = await withPages(subject, (target) => {
    checkPages(subject, target, findings);
    return planLonePages(target).plan;
  });
  const { problems, warnings } = findings;
  return await writeBeside(subject, { ...plan, problems, warnings }, options, async (directory) => {
    await withPages(subject, (target) => planLonePages(target).write?.(directory));
    return `${directory}/${PAGE_FILE}`;
  });
}
