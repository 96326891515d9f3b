// `inspect --hex`: each frame as it is stored, at its offset in its file.
import { walkBetween } from "../../src/inspect/list_records.ts";
import { problemOf } from "../../src/inspect/problem.ts";
import { logOf, type Subject } from "../../src/source/subject.ts";
import type { BadStep } from "../../src/inspect/walk.ts";
import { counted, lsnRange } from "../../src/text.ts";
import * as frames from "../../src/log/format/frame.ts";
import type { Segment } from "../../src/log/read/segment.ts";
import { SEGMENT_HEADER_BYTES } from "../../src/log/format/segment_header.ts";
import { paint } from "../terminal/colour.ts";
import { escapeControls } from "../terminal/escape.ts";
import { printJson, stdout } from "../terminal/output.ts";
import { printLabelled, problemJson } from "./findings.ts";
import { printHex, timeOf, type Verdict, type ViewOptions } from "./view.ts";

const FLAG_NAMES = [
  "MORE",
  "JOINED",
  "SPLIT",
  "REST",
  "ZSTD",
  "TRANSACTION",
  "OPEN",
  "RESUMED",
  "BATCH",
] as const;

function flagsOf({ flags }: frames.Frame): string[] {
  return FLAG_NAMES.filter((name) => flags & frames[name]).map((name) => name.toLowerCase());
}

export function frameText(frame: frames.Frame): string {
  const { kind, firstLsn, count, serial, length } = frame;
  const lsns = count > 0 ? lsnRange(firstLsn, firstLsn + count - 1) : "no LSN";
  const parts = [frames.KIND_NAMES[kind], lsns, `serial ${serial}`, counted(length, "byte")];
  return [...parts, ...flagsOf(frame)].join(", ");
}

export function frameJson(frame: frames.Frame): object {
  const { kind, firstLsn, count, entries, serial, length } = frame;
  const lsns = count > 0 ? { first_lsn: firstLsn, last_lsn: firstLsn + count - 1 } : undefined;
  return {
    kind: frames.KIND_NAMES[kind],
    ...lsns,
    entries,
    serial,
    bytes: length,
    flags: flagsOf(frame),
  };
}

/** At most one frame's worth. */
function storedBytes({ file }: Segment, offset: number, end: number): Buffer {
  const bytes = Buffer.alloc(Math.max(0, Math.min(end - offset, frames.MAX_FRAME_BYTES)));
  return bytes.subarray(0, file.read(bytes, offset));
}

export function showDamage({ damage, segment }: BadStep, { json, hex }: ViewOptions): void {
  const problem = problemOf(damage);
  const { offset = 0, endOffset = 0 } = damage;
  const bytes = hex && segment ? storedBytes(segment, offset, endOffset) : undefined;
  if (json) {
    return printJson({ type: "damage", ...problemJson(problem), hex: bytes?.toString("hex") });
  }
  printLabelled("damage", "red", problem.message);
  if (bytes) printHex(bytes, offset);
}

export function showFrames(subject: Subject, options: ViewOptions): Verdict {
  let verdict: Verdict = "sound";
  let file: string | undefined;
  for (const step of walkBetween(logOf(subject), options)) {
    if ("damage" in step) {
      showDamage(step, options);
      verdict = "damaged";
      continue;
    }
    const { frame, segment } = step;
    const { offset, length, timeUs } = frame;
    const bytes = storedBytes(segment, offset, offset + length);
    if (options.json) {
      const place = { file: segment.path, offset, time: timeOf(timeUs / 1000) };
      printJson({ type: "frame", ...place, ...frameJson(frame), hex: bytes.toString("hex") });
      continue;
    }
    if (file !== segment.path) {
      stdout.write(`${paint("bold", escapeControls(file = segment.path))}\n`);
    }
    if (offset === SEGMENT_HEADER_BYTES) {
      stdout.write(`${paint("cyan", "header at offset 0")}: two copies\n`);
      printHex(storedBytes(segment, 0, offset));
    }
    stdout.write(`${paint("cyan", `frame at offset ${offset}`)}: ${frameText(frame)}\n`);
    printHex(bytes, offset);
  }
  return verdict;
}
