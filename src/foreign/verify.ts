// Tells a clean log from a torn one and a damaged one, and works out what its owner would lose.
import { Findings, type Problem, problemAt } from "../inspect/mod.ts";
import { counted } from "../units.ts";
import { findLog, type ForeignOptions, type FoundLog, stepsOf } from "./detect.ts";
import { statOf } from "./files/listing.ts";
import { findOwner } from "./files/owner.ts";
import type { Flaw, Step } from "./format.ts";
import type { ForeignFormat } from "./formats.ts";

/** Looking for a flipped bit is slow, and a log with many flaws has worse troubles. */
const MOST_CORRECTIONS_TRIED = 100;

export interface ProgressOptions {
  onProgress?(doneBytes: number, totalBytes: number): void;
}

/** What the owning system would do if it were started on the log as it is. */
export interface StartOutlook {
  starts: boolean;
  /** Sound records that it would drop. Those inside the damage come on top. */
  lostRecords: number;
  /** How many of them commit a transaction, in a format that marks commits. */
  lostCommits?: number;
  /** The same as a sentence. */
  message: string;
}

export interface ForeignVerification {
  /** True if there are no problems. Warnings do not count. */
  ok: boolean;
  format: ForeignFormat;
  /** The owning system's name, such as "RocksDB". */
  system: string;
  /** Damage. At most a thousand are listed, and `unlisted` counts the rest. */
  problems: Problem[];
  unlisted: number;
  /** A torn tail, and versions or record types that walctl does not know. */
  warnings: Problem[];
  /** Undefined if the log is clean. */
  ifStarted?: StartOutlook;
  /** What cannot be checked in this format. */
  note?: string;
  files: number;
  records: number;
  bytes: number;
}

export function problemOfFlaw({ kind, file, offset, description }: Flaw): Problem {
  return {
    ...problemAt(
      kind,
      file,
      /^(missing|needed)-file$/.test(kind) ? undefined : offset,
      description,
    ),
    offset,
  };
}

/** Takes a log's steps, and gives the verdict on them. */
export class Examination {
  readonly #findings = new Findings();
  readonly #sizes: Map<string, { bytes: number; before: number }> = new Map();
  #totalBytes = 0;
  #records = 0;
  #lost = { records: 0, commits: undefined as number | undefined };
  #flaws = 0;
  #refuses = false;
  /** The owner drops the records that start in this file before this offset, or in any file. */
  #dropping: { file?: string; end: number } | undefined;
  #tornTail: Flaw | undefined;

  constructor(private readonly log: FoundLog, private readonly options: ProgressOptions = {}) {
    for (const { path } of log.location.members) {
      const bytes = statOf(path)?.size ?? 0;
      this.#sizes.set(path, { bytes, before: this.#totalBytes });
      this.#totalBytes += bytes;
    }
  }

  add(step: Step): void {
    if (step.severity) return this.#addFlaw(step);
    this.#records += step.count;
    if (this.options.onProgress && step.offset >>> 20 !== step.end >>> 20) {
      const { bytes = 0, before = 0 } = this.#sizes.get(step.file) ?? {};
      this.options.onProgress(before + Math.min(step.end, bytes), this.#totalBytes);
    }
    const dropping = this.#dropping;
    if (!dropping || (dropping.file ?? step.file) !== step.file || step.offset >= dropping.end) {
      return;
    }
    this.#lost.records += step.count;
    if (step.commits !== undefined) this.#lost.commits = (this.#lost.commits ?? 0) + step.commits;
  }

  #addFlaw(flaw: Flaw): void {
    if (flaw.severity === "notice") return this.#findings.warn(problemOfFlaw(flaw));
    const isCorrectable = this.#flaws++ < MOST_CORRECTIONS_TRIED &&
      flaw.corrections?.().length === 1;
    const hope = isCorrectable ? "; a repair can correct it" : "";
    const problem = problemOfFlaw({ ...flaw, description: flaw.description + hope });
    if (flaw.severity === "damage") this.#findings.problem(problem);
    // A log that is being written often ends in the middle of a record.
    else if (!isCorrectable && findOwner(this.log.location)) return;
    else {
      this.#tornTail = flaw;
      this.#findings.warn(problem);
    }
    const { onStart, file } = flaw;
    if (flaw.hidden) this.#lost = { ...flaw.hidden };
    if (onStart === "refuses") this.#refuses = true;
    if (this.#dropping?.end === Infinity) return;
    if (onStart === "stops") this.#dropping = { end: Infinity };
    else if (typeof onStart === "number") this.#dropping = { file, end: onStart };
  }

  #outlook(): StartOutlook | undefined {
    const isDamaged = this.#findings.problems.length > 0;
    if (!isDamaged && !this.#tornTail) return undefined;
    const { records, commits } = this.#lost;
    const among = commits === undefined ? "" : `, among them ${counted(commits, "commit")}`;
    const effect = this.#refuses
      ? "would refuse to start"
      : !isDamaged
      ? "would drop only the torn tail"
      : !this.#dropping
      ? "would start, since it does not read the damaged part"
      : records === 0
      ? "would lose the damaged records"
      : `would lose the damaged records and ${counted(records, "sound record")} after them${among}`;
    const message = `If ${this.log.location.system} were started now, it ${effect}.`;
    const lost = this.#refuses
      ? { lostRecords: 0 }
      : { lostRecords: records, lostCommits: commits };
    return { starts: !this.#refuses, ...lost, message };
  }

  result(): ForeignVerification {
    const { name, format, location } = this.log;
    const { problems, unlisted, warnings } = this.#findings;
    return {
      ok: problems.length === 0,
      format: name,
      system: location.system,
      problems,
      unlisted,
      warnings,
      ifStarted: this.#outlook(),
      note: format.blindSpot,
      files: location.members.filter(({ missing }) => !missing).length,
      records: this.#records,
      bytes: this.#totalBytes,
    };
  }
}

export function examine(log: FoundLog, options?: ProgressOptions): ForeignVerification {
  const examination = new Examination(log, options);
  for (const step of stepsOf(log)) examination.add(step);
  return examination.result();
}

export function verifyLog(
  path: string,
  options: ForeignOptions & ProgressOptions,
): ForeignVerification {
  for (let tries = 1, log = findLog(path, options);; tries++) {
    const result = examine(log, options);
    if (result.ok || tries === 3) return result;
    // A running owner replaces and removes files, which must not be taken for damage.
    const before = JSON.stringify(log.location.members);
    log = findLog(path, { format: log.name });
    if (JSON.stringify(log.location.members) === before) return result;
  }
}
