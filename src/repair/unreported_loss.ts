// Once a loss is committed the store looks sound, so a repair that is interrupted after that could
// never say what it cost. The cost therefore lies in the quarantine, from the commit that causes it
// until a repair has reported it.
import { decryptWholeFile, ENCRYPTED_SUFFIX } from "../crypto/mod.ts";
import { isKind, WalError } from "../errors.ts";
import { closing, type DiskFile, makeDirectories, writeNewFile } from "../io/mod.ts";
import { type Log, QUARANTINE } from "../log/mod.ts";
import type { Rewrite } from "../log/mod_rewrite.ts";
import { emptyPlan, isLossy, type LostLsns, type RepairPlan } from "./plan.ts";

export type Cost = Pick<RepairPlan, "lost" | "lostRows" | "doubts">;

/** What a repair takes from a copy, and so is not lost after all. */
export interface Regained {
  lsns: readonly { from: { lsn: number }; to: { lsn: number } }[];
  /** Whether the tables get back all that earlier repairs lost. */
  rows: boolean;
}

const NAME = `${QUARANTINE}/unreported-loss.json`;
/** A change of encryption gives it the second name. */
const NAMES = [NAME, NAME + ENCRYPTED_SUFFIX];

function union<T>(first: T[], second: T[]): T[] {
  const known = new Set(second.map((item) => JSON.stringify(item)));
  return [...first.filter((item) => !known.has(JSON.stringify(item))), ...second];
}

/** The plan with an earlier cost added. What both name is counted once. */
export function withCost<T extends Cost>(plan: T, earlier: Cost): T {
  return {
    ...plan,
    lost: union(earlier.lost, plan.lost),
    lostRows: union(earlier.lostRows, plan.lostRows),
    doubts: union(earlier.doubts, plan.doubts),
  };
}

function without(lost: LostLsns, firstLsn: number, nextLsn: number): LostLsns[] {
  const { lastLsn = Infinity } = lost;
  if (nextLsn <= Math.max(firstLsn, lost.firstLsn) || firstLsn > lastLsn) return [lost];
  return [
    ...lost.firstLsn < firstLsn ? [{ ...lost, lastLsn: firstLsn - 1 }] : [],
    ...nextLsn <= lastLsn ? [{ ...lost, firstLsn: nextLsn }] : [],
  ];
}

export function stillLost(cost: Cost, { lsns, rows }: Regained): Cost {
  return {
    lost: lsns.reduce(
      (left, { from, to }) => left.flatMap((lost) => without(lost, from.lsn, to.lsn)),
      cost.lost,
    ),
    lostRows: rows ? [] : cost.lostRows,
    doubts: cost.doubts.filter(({ firstLsn }) => !rows || firstLsn !== undefined),
  };
}

/** Undefined if the file is damaged, or needs a key that was not given. */
function decode(log: Log, name: string, file: DiskFile): Cost | undefined {
  try {
    let bytes = Buffer.alloc(file.size());
    if (name === NAME) file.read(bytes, 0);
    else if (!log.encryption.usable) return undefined;
    else bytes = Buffer.concat(Array.from(decryptWholeFile(file, log), (one) => Buffer.from(one)));
    const { lost, lostRows, doubts } = JSON.parse(bytes.toString()) ?? {};
    const isList = (list: unknown, text: string): boolean =>
      Array.isArray(list) && list.every((item) => typeof item?.[text] === "string");
    const isSound = isList(lost, "reason") && isList(lostRows, "description") &&
      isList(doubts, "description");
    return isSound ? { lost, lostRows, doubts } : undefined;
  } catch (error) {
    if (error instanceof SyntaxError || isKind(error, "damaged")) return undefined;
    throw error;
  }
}

/** What interrupted repairs have cost. Undefined if there were none. */
export function readUnreportedLoss(log: Log): Cost | undefined {
  for (const name of NAMES) {
    const file = log.layout.open(log.control, name, "read");
    if (!file) continue;
    const description = `whatever an interrupted repair lost: ${name} cannot be read, but the ` +
      "report beside it has the details";
    return closing(file, () => decode(log, name, file)) ??
      { lost: [], lostRows: [], doubts: [{ records: undefined, description }] };
  }
}

/** Lost key ranges quote keys, which an encrypted store keeps out of every file. */
function encode(log: Log, { lost, lostRows, doubts }: Cost): Buffer {
  if (log.control.key) {
    lostRows = lostRows.map(({ rows, atMost }) => {
      const description = `rows or bookkeeping: ${rows ?? "an unknown number"}`;
      return { rows, atMost, description };
    });
    doubts = doubts.map((doubt) => ({ ...doubt, keys: undefined, from: undefined, to: undefined }));
  }
  return Buffer.from(`${JSON.stringify({ lost, lostRows, doubts })}\n`);
}

/** Makes `cost` the unreported loss with the rewrite's commit. */
export function stageUnreportedLoss(rewrite: Rewrite, cost: Cost): void {
  const { log } = rewrite;
  for (const name of NAMES) if (log.disk.stat(log.layout.pathOf(name))) rewrite.remove(name);
  if (!isLossy({ ...emptyPlan(), ...cost })) return;
  writeNewFile(log.disk, rewrite.pathOf(NAME), encode(log, cost));
}

/** Makes `cost` the unreported loss at once, ahead of changes that are made in place. */
export function writeUnreportedLoss(log: Log, cost: Cost): void {
  const { disk, layout } = log;
  const [directory, path] = [layout.pathOf(QUARANTINE), layout.pathOf(NAME)];
  makeDirectories(disk, directory);
  disk.remove(`${path}.new`);
  writeNewFile(disk, `${path}.new`, encode(log, cost));
  disk.rename(`${path}.new`, path);
  disk.syncDirectory(directory);
}

export function forgetReportedLoss({ disk, layout }: Log): void {
  try {
    const paths = NAMES.map((name) => layout.pathOf(name)).filter((path) => disk.stat(path));
    for (const path of paths) disk.remove(path);
    if (paths.length > 0) disk.syncDirectory(layout.pathOf(QUARANTINE));
  } catch (error) {
    // The repair is done. At worst, the next one reports the same loss again.
    if (!(error instanceof WalError)) throw error;
  }
}
