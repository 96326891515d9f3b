// Entries as chunks of bytes. A run of entries is stored as lines already, so those need no copy.
import { WalError } from "../errors.ts";
import type { Engine } from "../engine/mod.ts";
import { EntryJson } from "../exchange/mod_json.ts";
import { itemLength, type Run } from "../log/mod.ts";
import { followedRuns, type FollowOptions, type ReadOptions, selectedRuns } from "./entries.ts";

/** Each entry followed by a newline, by a NUL or by nothing, or as a line of JSON with its LSN. */
export type EntryFormat = "lines" | "null" | "raw" | "json";

export interface FormatOptions {
  /** The default is `lines`. */
  format?: EntryFormat;
  /** Let each chunk be overwritten when the next is asked for, which spares a copy. */
  reuseBuffer?: boolean;
}

export interface ReplayOptions extends ReadOptions, FormatOptions {}
export interface ReplayFollowingOptions extends FollowOptions, FormatOptions {}

/** Gives the bytes of a run, valid until the next call. */
type RunFormatter = (run: Run) => Buffer;

/** Changes a copy of each run's payload. `edit` returns the length that is left. */
function editingCopy(edit: (copy: Buffer, run: Run) => number): RunFormatter {
  let copy = Buffer.alloc(0);
  return (run) => {
    if (run.payload.length > copy.length) copy = Buffer.allocUnsafe(run.payload.length);
    copy.set(run.payload);
    return copy.subarray(0, edit(copy, run));
  };
}

function endWithNul(copy: Buffer, run: Run): number {
  let at = 0;
  for (let index = 0; index < run.count; index++, at++) copy[at += itemLength(run, index)] = 0;
  return at;
}

function dropNewlines(copy: Buffer, run: Run): number {
  let at = 0;
  for (let index = 0; index < run.count; index++, at++) {
    copy.copyWithin(at - index, at, at += itemLength(run, index));
  }
  return at - run.count;
}

export function runFormatter(format: EntryFormat = "lines"): RunFormatter {
  if (format === "lines") return (run) => run.payload;
  if (format === "null") return editingCopy(endWithNul);
  if (format === "raw") return editingCopy(dropNewlines);
  if (format !== "json") {
    throw new WalError("invalid", 'the format must be "lines", "null", "raw" or "json"');
  }
  const json = new EntryJson();
  return (run) => json.lines(run);
}

function chunkMaker({ format, reuseBuffer }: FormatOptions): RunFormatter {
  const bytesOf = runFormatter(format);
  return reuseBuffer ? bytesOf : (run) => Buffer.from(bytesOf(run));
}

export function replay(engine: Engine, options: ReplayOptions): IteratorObject<Buffer> {
  const chunkOf = chunkMaker(options);
  return selectedRuns(engine, options).map((run) => chunkOf(run));
}

export function replayFollowing(
  engine: Engine,
  options: ReplayFollowingOptions,
  closed: AbortSignal,
): AsyncGenerator<Buffer> {
  const chunkOf = chunkMaker(options);
  return followedRuns(engine, options, closed, (run) => [chunkOf(run)]);
}
