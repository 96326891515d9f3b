// Finding a log's files by their names.
import { readdirSync, type Stats, statSync } from "node:fs";
import { join } from "node:path";
import { hasCode, systemError } from "../../errors.ts";
import type { Flaw, Member } from "../format.ts";

export function statOf(path: string): Stats | undefined {
  try {
    return statSync(path);
  } catch (error) {
    if (hasCode(error, "ENOENT", "ENOTDIR", "ELOOP", "ENAMETOOLONG")) return undefined;
    throw systemError("look at", path, error);
  }
}

export function isFile(path: string): boolean {
  return statOf(path)?.isFile() ?? false;
}

/** Sorted. Empty if there is no such directory. */
export function namesIn(directory: string): string[] {
  try {
    return readdirSync(directory).sort();
  } catch (error) {
    if (hasCode(error, "ENOENT", "ENOTDIR")) return [];
    throw systemError("list", directory, error);
  }
}

/** The files whose names match, in the order of the number in the pattern's first group. */
export function numberedFiles(directory: string, pattern: RegExp, radix = 10): Member[] {
  return namesIn(directory).flatMap((name) => {
    const number = pattern.exec(name)?.[1];
    const path = join(directory, name);
    return number && isFile(path) ? [{ path, rank: parseInt(number, radix) }] : [];
  }).sort((a, b) => a.rank - b.rank);
}

/** Adds a member for each stretch of numbers that is missing from `first` on. */
export function withMissing(
  members: Member[],
  pathOf: (rank: number) => string,
  first: number = members[0]?.rank,
): Member[] {
  let next = first;
  return members.flatMap((member) => {
    const [rank, lastRank] = [next, member.rank - 1];
    next = member.rank + 1;
    if (rank > lastRank) return [member];
    const description = rank === lastRank
      ? "the file is missing"
      : `this file and the ${lastRank - rank} after it are missing`;
    return [{ path: pathOf(rank), rank, missing: { lastRank, description, pathOf } }, member];
  });
}

/** A file that holds nothing, where its owner never leaves one so, counts as missing. */
export function asEmptied(member: Member): Member {
  const description = "the file is empty, so all that it held is missing";
  return { ...member, missing: { lastRank: member.rank, description, isEmpty: true } };
}

/** A warning about a file that the owner needs, where the log itself may well be sound. */
export function neededFileNotice(file: string, description: string): Flaw {
  return { severity: "notice", kind: "needed-file", file, offset: 0, end: 0, description };
}

/** The one member for a file that was named by itself, and whether the log goes on after it. */
export function loneMember(
  path: string,
  siblings: Member[],
): { members: Member[]; continues: boolean; isLone: true } {
  const rank = siblings.find((sibling) => sibling.path === join(path))?.rank;
  const continues = rank !== undefined &&
    siblings.some((sibling) => sibling.rank > rank && hasBytes(sibling));
  return { members: [{ path, rank: rank ?? 0 }], continues, isLone: true };
}

export function hasBytes({ path }: Member): boolean {
  return (statOf(path)?.size ?? 0) > 0;
}
