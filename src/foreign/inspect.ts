// What fills a log, over what range, and where in its files any damage lies.
import { type SliceKind, SLICES } from "../inspect/mod.ts";
import { findLog, type ForeignOptions, stepsOf } from "./detect.ts";
import { statOf } from "./files/listing.ts";
import { describeOwner, findOwner } from "./files/owner.ts";
import type { Step } from "./format.ts";
import { Examination, type ForeignVerification, type ProgressOptions } from "./verify.ts";

const MOST_SHOWN = 10;
/** A list keeps this many names. Past that it forgets the smaller half, and is then approximate. */
const MOST_NAMES = 20_000;
const LONGEST_NAME = 200;

export interface Share {
  /** Quoted if it is not a plain word, and cut short if it is long. */
  name: string;
  records: number;
  bytes: number;
}

/** The keys, tables, series or the like that take the most bytes. */
export interface TopList {
  top: Share[];
  /** How many names there are. Undefined if there were too many to keep them all. */
  distinct: number | undefined;
}

export interface ForeignFile {
  path: string;
  bytes: number;
  records: number;
  isMissing: boolean;
  isDamaged: boolean;
  /** Equal parts of the file, for a map. */
  slices: SliceKind[];
}

export interface ForeignSummary extends Omit<ForeignVerification, "files"> {
  files: ForeignFile[];
  /** The bytes that the records take, of which `lists` gives shares. */
  recordBytes: number;
  /** What the numbers in `first` and `last` are: "frame", "sequence", "index", "LSN" and so on. */
  positionName: string;
  first: number | string | undefined;
  last: number | string | undefined;
  /** How the running owner shows itself, if there is one. */
  owner: string | undefined;
  /** What else an operator of this system asks. The names depend on the format. */
  facts: Record<string, string | number | boolean | null>;
  lists: Record<string, TopList>;
}

class Tally {
  #shares = new Map<string, Share>();
  #isComplete = true;

  add(name: string, bytes: number): void {
    if (name.length > LONGEST_NAME) name = `${name.slice(0, LONGEST_NAME)}...`;
    let share = this.#shares.get(name);
    if (!share) {
      if (this.#shares.size >= MOST_NAMES) {
        this.#shares = new Map(this.#largest(MOST_NAMES / 2).map((kept) => [kept.name, kept]));
        this.#isComplete = false;
      }
      this.#shares.set(name, share = { name, records: 0, bytes: 0 });
    }
    share.records++;
    share.bytes += bytes;
  }

  #largest(count: number): Share[] {
    return [...this.#shares.values()].sort((a, b) => b.bytes - a.bytes).slice(0, count);
  }

  list(): TopList {
    const top = this.#largest(MOST_SHOWN).map((share) => ({
      ...share,
      bytes: Math.round(share.bytes),
    }));
    return { top, distinct: this.#isComplete ? this.#shares.size : undefined };
  }
}

function mark(file: ForeignFile | undefined, step: Step, offset: number, end: number): void {
  if (!file || step.severity === "notice") return;
  const kind = !step.severity ? "entries" : step.severity === "torn" ? "gap" : "damage";
  const sliceOf = (at: number): number =>
    Math.min(SLICES - 1, Math.floor(at * SLICES / (file.bytes || 1)));
  file.isDamaged ||= kind === "damage";
  for (let slice = sliceOf(offset); slice <= sliceOf(Math.max(offset, end - 1)); slice++) {
    if (step.severity || file.slices[slice] === "none") file.slices[slice] = kind;
  }
}

export function inspectLog(
  path: string,
  options: ForeignOptions & ProgressOptions,
): ForeignSummary {
  const log = findLog(path, options);
  const { format, location } = log;
  const files = new Map(location.members.map(({ path, missing }): [string, ForeignFile] => {
    const slices = Array<SliceKind>(SLICES).fill(missing ? "damage" : "none");
    const flags = { isMissing: !!missing, isDamaged: !!missing };
    return [path, { path, bytes: statOf(path)?.size ?? 0, records: 0, ...flags, slices }];
  }));
  const examination = new Examination(log, options);
  const summariser = format.summariser(location);
  const tallies = new Map<string, Tally>();
  let [first, last, recordBytes] = [
    undefined as number | undefined,
    undefined as number | undefined,
    0,
  ];
  let totalBytes = 0;
  const count = (list: string, name: string): void => {
    if (!tallies.has(list)) tallies.set(list, new Tally());
    tallies.get(list)!.add(name, recordBytes);
  };
  for (const step of stepsOf(log)) {
    examination.add(step);
    const file = files.get(step.file);
    mark(file, step, step.offset, step.end);
    if (step.severity) {
      for (const rest of step.continuation ?? []) mark(files.get(rest.file), step, 0, rest.end);
      continue;
    }
    if (file) file.records += step.count;
    for (const { position, bytes, fields, isNote } of step.records()) {
      if (!isNote) first ??= position;
      if (!isNote) last = position;
      recordBytes = bytes;
      totalBytes += bytes;
      summariser.add(fields, count);
    }
  }
  const shown = (position: number | undefined) =>
    position === undefined ? undefined : format.formatPosition?.(position) ?? position;
  const owner = findOwner(location);
  return {
    ...examination.result(),
    files: [...files.values()],
    recordBytes: Math.round(totalBytes),
    positionName: format.positionName,
    first: shown(first),
    last: shown(last),
    owner: owner && describeOwner(owner),
    facts: summariser.facts(),
    lists: Object.fromEntries([...tallies].map(([name, tally]) => [name, tally.list()])),
  };
}
