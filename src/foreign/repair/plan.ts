// Decides how a log is repaired: from a copy, then by correcting small damage, and only then by
// leaving out what cannot be saved. Where none of those is safe, the plan says why.
import { emptyPlan, type RepairPlan } from "../../repair/mod.ts";
import { counted } from "../../units.ts";
import { type FoundLog, stepsOf } from "../detect.ts";
import { OpenFiles } from "../files/log_file.ts";
import type { Correction, Flaw } from "../format.ts";
import { examine, problemOfFlaw, type ProgressOptions } from "../verify.ts";
import { CopyMending } from "./from_copy.ts";

/** Past this many failed tries, the damage is not of the kind that a correction mends. */
const MOST_FAILED_CORRECTIONS = 1000;

/** A crash in a file's first write leaves no more than this without one sound record. */
const LONGEST_TORN_FILE = 512;

export interface PlanOptions extends ProgressOptions {
  copy?: FoundLog;
  truncate?: boolean;
  skipDamaged?: boolean;
}

/** What happens to one file, beside its patches. */
export interface FileChange {
  /** It is written afresh without its flaws. */
  salvage?: boolean;
  /** Nothing is kept from here on. */
  cut?: { offset: number; end: number };
  remove?: boolean;
  /** An empty file takes the place of a missing one. */
  fill?: boolean;
}

export class Repair {
  readonly plan: RepairPlan = emptyPlan();
  readonly files = new OpenFiles();
  readonly changes = new Map<string, FileChange>();
  /** The log as it will be, with the files that a copy supplies. */
  readonly log: FoundLog;
  /** Why the log cannot be repaired as asked, and what to do. */
  refusal: string | undefined;
  readonly #copy: CopyMending | undefined;

  constructor(found: FoundLog, private readonly options: PlanOptions) {
    const { problems, warnings } = examine(found, options);
    Object.assign(this.plan, { problems, warnings });
    this.log = found;
    // Samples without a series point to an emptied file, which only a copy can fill.
    const isMendable = warnings.some(({ kind }) =>
      kind === "torn-tail" || (kind === "orphaned-samples" && options.copy)
    );
    if (problems.length === 0 && !isMendable) return;
    if (options.copy) {
      this.#copy = new CopyMending(found, options.copy, this.files, this.plan);
      this.log = { ...found, location: { ...found.location, members: this.#copy.mend() } };
    }
    this.#planFlaws();
    for (const [path, patches] of this.files.patches) {
      if (patches.length > 0) this.#change(path, {});
    }
  }

  close(): void {
    this.#copy?.close();
  }

  #change(path: string, change: FileChange): void {
    this.changes.set(path, { ...this.changes.get(path), ...change });
  }

  #planFlaws(): void {
    let cut: { flaw: Flaw; records: number } | undefined;
    let failedCorrections = 0;
    for (const step of stepsOf(this.log, this.files)) {
      if (!step.severity) {
        if (cut) cut.records += step.count;
      } else if (cut) continue;
      else if (step.severity === "notice") {
        if (step.loss) {
          this.plan.lostRows.push({
            rows: step.loss.records,
            description: problemOfFlaw(step).message,
          });
        }
      } else {
        const corrections = failedCorrections < MOST_FAILED_CORRECTIONS
          ? step.corrections?.() ?? []
          : [];
        if (corrections.length === 1) this.#correct(step, corrections[0]);
        else failedCorrections++;
        if (step.isCorrected) continue;
        if (step.severity === "torn") this.#cutTornTail(step);
        else if (this.options.truncate && step.salvage !== "free") cut = { flaw: step, records: 0 };
        else this.#salvage(step);
      }
    }
    if (cut) this.#truncate(cut.flaw, cut.records);
    const { salvageNote } = this.log.format;
    if (salvageNote && !cut && this.plan.lostRows.length > 0) this.plan.notes.push(salvageNote);
  }

  #correct(flaw: Flaw, { patches, description, mistakenOnceIn }: Correction): void {
    const { file } = patches[0];
    this.files.apply(patches);
    flaw.isCorrected = true;
    const kind = mistakenOnceIn === undefined ? "restore-bytes" : "correct-bit";
    this.plan.actions.push({ kind, file, message: `${description} in ${file}` });
    if (mistakenOnceIn === undefined) return;
    const odds = counted(mistakenOnceIn, "time");
    this.plan.doubts.push({
      records: 1,
      description: `the record at offset ${flaw.offset} of ${flaw.file}: corrected from the ` +
        `checksum alone, which is misled by other damage about once in ${odds}`,
    });
  }

  #cutTornTail({ file, offset, end, continuation = [], doubt }: Flaw): void {
    if (offset === 0 && end > LONGEST_TORN_FILE) doubt ??= "nothing in the file can be read";
    if (doubt) {
      this.plan.doubts.push({
        records: undefined,
        description: `${file} may have held more: ${doubt}`,
      });
    }
    const message = `cut the torn tail of ${file}: ${
      counted(end - offset, "byte")
    } from offset ${offset}`;
    this.plan.actions.push({ kind: "cut-torn-tail", file, message });
    this.#change(file, { cut: { offset, end } });
    for (const rest of continuation) this.#change(rest.file, { cut: { offset: 0, end: rest.end } });
  }

  #addLoss(flaw: Flaw, soundRecords = 0): void {
    const { file, offset, end, loss = { records: Infinity, isExact: false } } = flaw;
    const where = flaw.kind === "missing-file" || end === offset
      ? `the records of ${file}`
      : `${loss.isExact ? counted(loss.records, "record") : "the records"} in ${
        counted(end - offset, "byte")
      } at offset ${offset} of ${file}`;
    const after = soundRecords > 0
      ? `, and ${counted(soundRecords, "sound record")} after them`
      : "";
    const total = loss.records + soundRecords;
    if (total > 0) {
      this.plan.lostRows.push({
        rows: loss.isExact ? total : undefined,
        atMost: total,
        description: where + after,
      });
    }
  }

  #salvage(flaw: Flaw): void {
    const { file, offset, salvage, remedy } = flaw;
    const gap = this.log.location.members.find(({ path, missing }) => missing && path === file);
    if (
      !salvage || (salvage === "on-request" && !this.options.skipDamaged) ||
      (gap && gap.missing!.lastRank - gap.rank > 1000)
    ) {
      const next = salvage === "on-request"
        ? "or go past it with `{ skipDamaged }`, or keep only what comes before it with `{ truncate }`"
        : `or else ${this.log.format.lastResort}`;
      this.refusal ??= `${
        problemOfFlaw(flaw).message
      }; give a copy of the log with \`{ from }\`, ${next}`;
      return;
    }
    if (gap) {
      const { lastRank, pathOf } = gap.missing!;
      for (let rank = gap.rank; rank <= lastRank; rank++) {
        this.#change(pathOf?.(rank) ?? file, { fill: true });
      }
      this.plan.actions.push({
        kind: "fill-gap",
        file,
        message: `put an empty file in the place of each missing one, from ${file}`,
      });
    } else {
      this.#change(file, { salvage: true });
      const message = `${
        remedy ?? `leave out the damage at offset ${offset}`
      } in ${file}, and keep the records after it`;
      this.plan.actions.push({ kind: "salvage", file, message });
    }
    if (salvage !== "free") this.#addLoss(flaw);
  }

  #truncate(flaw: Flaw, soundRecords: number): void {
    const { format, location } = this.log;
    const { file, offset } = flaw;
    const index = location.members.findIndex(({ path }) => path === file);
    const gap = location.members[index]?.missing;
    const objection = format.objectionToCut?.(location, flaw) ??
      (index < 0 ? "that file holds none of its records" : undefined) ??
      (gap && (index === 0 || gap.takeFrom) ? "the file would still be missing" : undefined) ??
      (location.continues
        ? "later files of the log would be left; name their directory"
        : undefined);
    if (objection) {
      this.refusal ??= `${
        problemOfFlaw(flaw).message
      }, and the log cannot be cut there: ${objection}; give a copy of the log with \`{ from }\``;
      if (format.keepsSize) this.refusal += `, or else ${format.lastResort}`;
      return;
    }
    const later = location.members.slice(index + 1).filter(({ missing }) => !missing);
    if (!location.members[index].missing) this.#change(file, { cut: { offset, end: Infinity } });
    // A manifest may name the later files, so they stay, empty, unless a gap comes before them.
    const absent = location.members.slice(index).filter(({ missing }) => missing);
    const hasGap = absent.some(({ missing }) => !missing!.isListed);
    if (!hasGap) { for (const { path } of absent) this.#change(path, { fill: true }); }
    for (const { path } of later) {
      this.#change(path, hasGap ? { remove: true } : { cut: { offset: 0, end: Infinity } });
    }
    const rest = later.length > 0
      ? `, and drop the records of ${counted(later.length, "later file")}`
      : "";
    this.plan.actions.push({
      kind: "truncate",
      file,
      message: `cut ${file} at offset ${offset}${rest}`,
    });
    this.#addLoss(flaw, soundRecords);
  }
}
