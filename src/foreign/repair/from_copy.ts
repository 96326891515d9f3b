// Takes the damaged parts of a log from another copy of it. Two files belong together only if they
// agree on every byte that is sound in both, and there is at least one such byte.
import { basename, dirname, join } from "node:path";
import type { RepairPlan } from "../../repair/mod.ts";
import { MIB } from "../../limits.ts";
import { counted } from "../../units.ts";
import { type FoundLog, stepsOf } from "../detect.ts";
import { openExpanded } from "../files/expanded.ts";
import { type LogFile, OpenFiles, readHead } from "../files/log_file.ts";
import { statOf } from "../files/listing.ts";
import type { Flaw, Member } from "../format.ts";

type Range = [offset: number, end: number];

/** Where a file's records end, and which parts before that, or just after, are unsound. */
interface Shape {
  soundEnd: number;
  holes: Range[];
  tornTail?: Range;
  isNeeded?: Flaw["isNeeded"];
}

function shapesOf(log: FoundLog): (path: string) => Shape {
  const shapes = new Map<string, Shape>();
  const shapeOf = (path: string): Shape =>
    shapes.get(path) ?? shapes.set(path, { soundEnd: 0, holes: [] }).get(path)!;
  for (const step of stepsOf(log)) {
    const shape = shapeOf(step.file);
    if (!step.severity) shape.soundEnd = step.end;
    else if (step.severity === "torn") shape.tornTail = [step.offset, step.end];
    else if (step.severity === "damage") {
      shape.holes.push([step.offset, step.end]);
      if (step.isNeeded) shapeOf(log.location.members.at(-1)!.path).isNeeded = step.isNeeded;
      for (const { file, end } of step.continuation ?? []) shapeOf(file).holes.push([0, end]);
    }
  }
  return shapeOf;
}

/** The parts of `range` that none of `holes` touches. */
function without([offset, end]: Range, holes: Range[]): Range[] {
  const parts: Range[] = [];
  for (const [from, to] of [...holes].sort((a, b) => a[0] - b[0])) {
    if (from > offset && offset < end) parts.push([offset, Math.min(from, end)]);
    offset = Math.max(offset, to);
  }
  return offset < end ? [...parts, [offset, end]] : parts;
}

/** How many bytes of the range differ, leaving out those that are zero in ours if it is torn. */
function countDifferences(
  ours: LogFile,
  theirs: LogFile,
  [offset, end]: Range,
  isTorn = false,
): number {
  let count = 0;
  for (const chunk of ours.chunks(offset, end)) {
    const other = theirs.bytes(offset, chunk.length);
    offset += chunk.length;
    if (chunk.equals(other)) continue;
    for (const [at, byte] of chunk.entries()) {
      if (byte !== other[at] && !(isTorn && byte === 0)) count++;
    }
  }
  return count;
}

export class CopyMending {
  /** Holds the copy's files open for as long as the patches refer to them. */
  readonly #sources = new OpenFiles();

  constructor(
    private readonly log: FoundLog,
    private readonly copy: FoundLog,
    private readonly files: OpenFiles,
    private readonly plan: RepairPlan,
  ) {}

  /** Adds patches to `files`, and gives the log's members with the missing ones filled in. */
  mend(): Member[] {
    const [ourShape, theirShape] = [shapesOf(this.log), shapesOf(this.copy)];
    const listed = this.log.location.members;
    const members = [...listed, ...this.#missingEnd(ourShape(listed.at(-1)?.path ?? ""))];
    const theirs = this.copy.location.members.filter(({ missing }) => !missing);
    const pairs = members.filter(({ missing }) => !missing).flatMap((member) => {
      const twin = theirs.find(({ path }) =>
        basename(path) === basename(member.path) && this.#isInSamePart(member, path)
      ) ??
        (theirs.length === 1 && (members.length === 1 || ourShape(member.path).holes.length > 0)
          ? theirs[0]
          : undefined);
      return twin
        ? [{ member, twin, shapes: [ourShape(member.path), theirShape(twin.path)] as const }]
        : [];
    });
    const verdicts = pairs.map(({ member, twin, shapes }) =>
      this.#compare(member.path, twin.path, ...shapes)
    );
    // A chain of checksums shows that a file fits only if it has neighbours to fit between.
    const isKin = (this.log.format.isChained && members.length > 1) || verdicts.includes("same") ||
      this.#sharesManifest();
    for (const [index, { member, twin, shapes }] of pairs.entries()) {
      if (
        verdicts[index] === "same" ||
        (verdicts[index] === "unknown" && isKin && !verdicts.includes("diverged"))
      ) {
        this.#patch(member, twin.path, ...shapes, member !== members.at(-1));
      } else {
        const why = verdicts[index] === "diverged"
          ? "holds other records than"
          : "has nothing sound in common with";
        this.plan.notes.push(`${twin.path} ${why} ${member.path}, so it is not used.`);
      }
    }
    if (!isKin || verdicts.includes("diverged")) return members;
    return members.flatMap((member) => member.missing ? this.#fill(member, theirs) : member);
  }

  close(): void {
    this.#sources.closeAll();
  }

  /** The files after our last, as far as the record that the owner needs and the copy has. */
  #missingEnd({ isNeeded }: Shape): Member[] {
    if (!isNeeded) return [];
    const last = this.log.location.members.at(-1)!;
    const { members } = this.copy.location;
    const later = members.filter(({ rank }) => rank >= last.rank);
    const copy = { ...this.copy, location: { ...this.copy.location, members: later } };
    for (const step of stepsOf(copy)) {
      const record = step.severity ? undefined : [...step.records()].find(isNeeded);
      if (!record) continue;
      const runsOn = record.offset + record.bytes > statOf(step.file)!.size;
      const lastRank = later.find(({ path }) => path === step.file)!.rank + (runsOn ? 1 : 0);
      const first = later.find(({ rank }) => rank > last.rank && rank <= lastRank);
      if (!first) return [];
      const path = join(dirname(last.path), basename(first.path));
      const missing = { lastRank, description: "the file is missing" };
      return [{ path, rank: last.rank + 1, missing }];
    }
    return [];
  }

  /** Where all of our files are gone, only the system's own list of them can show a copy's kin. */
  #sharesManifest(): boolean {
    const [ours, theirs] = [this.log, this.copy].map(({ location }) => location.manifest);
    return !!ours && !!theirs && readHead(ours, MIB).equals(readHead(theirs, MIB));
  }

  /** Prometheus uses the same names in several directories, which its ranks tell apart. */
  #isInSamePart(member: Member, path: string): boolean {
    const { members } = this.copy.location;
    const [ourFolder, theirFolder] = [member.path, path].map((file) => basename(dirname(file)));
    const areCheckpoints = [ourFolder, theirFolder].every((name) => name.startsWith("checkpoint."));
    if (areCheckpoints && ourFolder !== theirFolder) return false;
    return members.length === 1 || this.log.location.members.length === 1 ||
      members.some((other) => other.path === path && other.rank === member.rank);
  }

  #open(files: OpenFiles, path: string): LogFile {
    return this.log.format.mayBeCompressed ? openExpanded(files, path).file : files.open(path);
  }

  #compare(
    path: string,
    twin: string,
    ours: Shape,
    theirs: Shape,
  ): "same" | "diverged" | "unknown" {
    const shared = without([0, Math.min(ours.soundEnd, theirs.soundEnd)], [
      ...ours.holes,
      ...theirs.holes,
    ]);
    const files = new OpenFiles();
    try {
      const [a, b] = [this.#open(files, path), this.#open(files, twin)];
      if (shared.some((range) => countDifferences(a, b, range) > 0)) return "diverged";
      // A damaged header keeps what follows it from being read, but not from being compared.
      const unread = shared.length > 0 || ours.tornTail
        ? []
        : without([0, Math.min(a.size, b.size)], ours.holes)
          .filter(([offset, end]) => a.skipZeros(offset, end) < end);
      if (ours.holes.length > 0 && unread.length > 0) {
        return unread.some((range) => countDifferences(a, b, range) > 0) ? "diverged" : "same";
      }
      // A file that is one record, such as a snapshot, shows its kin by being nearly the same.
      const isNearlySame = a.size > 0 && a.size === b.size && shared.length === 0 &&
        countDifferences(a, b, [0, a.size]) < a.size / 2;
      return shared.length > 0 || isNearlySame ? "same" : "unknown";
    } finally {
      files.closeAll();
    }
  }

  #patch({ path }: Member, twin: string, ours: Shape, theirs: Shape, isFollowed: boolean): void {
    const files = new OpenFiles();
    const source = this.#open(this.#sources, twin);
    try {
      const file = this.#open(files, path);
      const rest: Range = [ours.soundEnd, theirs.soundEnd];
      const torn = ours.tornTail;
      const takesRest = torn
        ? countDifferences(file, source, torn, true) <= Math.max(64, (torn[1] - torn[0]) / 2)
        : isFollowed ||
          ours.holes.some(([, end]) => end > ours.soundEnd && file.skipZeros(end) >= file.size);
      // A record that runs on into the next file leaves no sound end in this one.
      const theirEnd = isFollowed && theirs.holes.length === 0 && !theirs.tornTail
        ? source.size
        : theirs.soundEnd;
      const wanted = [
        ...ours.holes.filter(([offset]) => !takesRest || offset < rest[0]),
        ...takesRest ? [[rest[0], theirEnd] as Range] : [],
      ];
      const ranges = wanted.flatMap(([offset, end]) =>
        without([offset, Math.min(end, theirEnd)], theirs.holes)
      )
        .filter((range) => range[1] > file.size || countDifferences(file, source, range) > 0);
      if (ranges.length === 0) return this.#sources.close(source);
      if (isFollowed && ranges.at(-1)![1] > file.size) this.#doubtIfUnfinished(path, twin, true);
      for (const [offset, end] of ranges) {
        this.files.apply([{ file: path, offset, length: end - offset, source }]);
        const message = `take ${
          counted(end - offset, "byte")
        } at offset ${offset} of ${path} from ${twin}`;
        this.plan.actions.push({ kind: "copy-bytes", file: path, message });
      }
    } finally {
      files.closeAll();
    }
  }

  /** A copy's newest file may have been copied before it was complete. */
  #doubtIfUnfinished(path: string, twin: string, isFollowed: boolean): void {
    const isProven = isFollowed && this.log.format.isChained;
    if (isProven || this.copy.location.members.at(-1)!.path !== twin) return;
    const description =
      `${path} may have held more than ${twin}, which is the newest file of its copy`;
    this.plan.doubts.push({ records: undefined, description });
  }

  #fill(gap: Member, theirs: Member[]): Member[] {
    const { lastRank, isEmpty, takeFrom } = gap.missing!;
    const found = takeFrom?.(this.copy.location.members) ??
      theirs.filter(({ rank }) => rank >= gap.rank && rank <= lastRank)
        .map((twin) => ({ twin, path: join(dirname(gap.path), basename(twin.path)) }));
    const isWhole = takeFrom ? found.length > 0 : found.length === lastRank - gap.rank + 1;
    if (!isWhole || found.some(({ twin }) => twin.missing)) return [gap];
    // A damaged manifest may name a file wrongly while the real one is there.
    if (found.some(({ path }) => isEmpty ? path !== gap.path : statOf(path))) return [gap];
    return found.map(({ twin: { path: twin, rank }, path }) => {
      this.#doubtIfUnfinished(path, twin, gap !== this.log.location.members.at(-1));
      const source = this.#sources.open(twin);
      this.files.replaced.add(path);
      this.files.apply([{ file: path, offset: 0, length: source.size, source }]);
      this.plan.actions.push({
        kind: "copy-file",
        file: path,
        message: `take the missing ${path} from ${twin}`,
      });
      return { path, rank };
    });
  }
}
