// Which files make up Prometheus's log, and which of them are missing.
import { basename, dirname, join, resolve } from "node:path";
import { namesIn, numberedFiles, withMissing } from "../files/listing.ts";
import type { Gap, Member } from "../format.ts";

export const SEGMENT_NAME = /^(\d{8})$/;
export const CHECKPOINT_NAME = /^checkpoint\.(\d+)$/;
/** The ranks of a checkpoint's segments lie this far below the others, and those of `wbl/` above. */
export const RANKS = 1e9;
/** Prometheus starts, and has none of what the file held. */
const GOES_WITHOUT = 0;

function nameOf(number: number): string {
  return String(number).padStart(8, "0");
}

/** `first` is the number that they must start from, if that is known. */
export function segmentsIn(directory: string, base = 0, first?: number): Member[] {
  const present = numberedFiles(directory, SEGMENT_NAME).filter(({ rank }) => rank >= (first ?? 0))
    .map(({ path, rank }) => ({ path, rank: base + rank }));
  const pathOf = (rank: number): string => join(directory, nameOf(rank - base));
  return withMissing(present, pathOf, first === undefined ? undefined : base + first);
}

/** The newest checkpoint's segments, and then those after it. */
export function membersOf(wal: string): Member[] {
  const checkpoint = namesIn(wal).filter((name) => CHECKPOINT_NAME.test(name))
    .map((name) => ({ name, number: Number(name.split(".")[1]) }))
    .sort((a, b) => a.number - b.number).at(-1);
  if (!checkpoint) return withoutCheckpoint(wal);
  const folder = join(wal, checkpoint.name);
  const next = checkpoint.number + 1;
  const [inside, after] = [segmentsIn(folder, -RANKS, 0), segmentsIn(wal, 0, next)];
  if (inside.length + after.length === 0) return [];
  // A checkpoint gets its name once it is complete, and it never covers the newest segment.
  if (inside.length === 0) inside.push(emptyCheckpoint(folder));
  if (after.length === 0 && isWal(wal)) {
    const description = "the segments after the checkpoint are missing";
    const takeFrom: Gap["takeFrom"] = (copy) =>
      copy.some(({ rank }) => rank === next)
        ? copy.filter(({ rank }) => rank >= next && rank < RANKS).map((twin) => placed(wal, twin))
        : [];
    const missing = { lastRank: next, description, onStart: GOES_WITHOUT, takeFrom };
    after.push({ path: join(wal, nameOf(next)), rank: next, missing });
  }
  return [...inside, ...after];
}

/** Any other folder may hold just a few segments, which somebody has copied there. */
function isWal(directory: string): boolean {
  return basename(resolve(directory)) === "wal";
}

/** Where a file of a copy belongs in this log. */
function placed(wal: string, twin: Member): { twin: Member; path: string } {
  const folder = twin.rank < 0 ? basename(dirname(twin.path)) : "";
  return { twin, path: join(wal, folder, basename(twin.path)) };
}

function emptyCheckpoint(folder: string): Member {
  const takeFrom: Gap["takeFrom"] = (copy) =>
    copy.filter(({ path }) => basename(dirname(path)) === basename(folder))
      .map((twin) => placed(dirname(folder), twin));
  const description = "the checkpoint's files are missing";
  const missing = { lastRank: -RANKS, description, onStart: GOES_WITHOUT, takeFrom };
  return { path: join(folder, nameOf(0)), rank: -RANKS, missing };
}

/** Without a checkpoint, Prometheus reads from segment 0, and does not start if that is gone. */
function withoutCheckpoint(wal: string): Member[] {
  const segments = segmentsIn(wal);
  const first = segments[0]?.rank ?? 0;
  if (first === 0 || !isWal(wal)) return segments;
  // A checkpoint replaces at least two segments.
  if (first === 1) return segmentsIn(wal, 0, 0);
  const takeFrom: Gap["takeFrom"] = (copy) =>
    copy.some(({ rank }) => rank === first)
      ? copy.filter(({ rank }) => rank < first).map((twin) => placed(wal, twin))
      : [];
  const description = `the segments before ${nameOf(first)} are missing, and so is a checkpoint ` +
    "to stand for them";
  const path = join(wal, `checkpoint.${nameOf(first - 1)}`, nameOf(0));
  return [
    { path, rank: -RANKS, missing: { lastRank: -RANKS, description, takeFrom } },
    ...segments,
  ];
}
