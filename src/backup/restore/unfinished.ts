// A restored store exists before its restore has finished and said what it lacks. So the report
// lies in the store from before the commit until it has been given, and a second run takes it up.
import { WalError } from "../../errors.ts";
import { type Disk, readSmallFile, writeNewFile } from "../../io/mod.ts";
import type { Lack } from "../../rewrite/mod.ts";

export const UNFINISHED = "restoring";

/** What a restore brought back. */
export interface RestoreReport {
  lastLsn: number;
  /** When the last of it was written, in milliseconds since 1970; undefined if there is nothing. */
  lastTime: number | undefined;
  /** True if nothing was left out at the end, so a later `until` would give the same. */
  reachedEnd: boolean;
  /** Present if the store may differ from how it was at that point, and says in what. */
  lacks?: Lack[];
}

export interface UnfinishedRestore {
  /** Equal for two runs that ask for the same thing. */
  request: string;
  /** A store that goes past this LSN has been written to by someone else. */
  highestLsn: number;
  report: RestoreReport;
}

/** An encrypted store keeps the names of its cursors out of every file. */
function withoutCursorName(lack: Lack): Lack {
  if (lack.cursor === undefined) return lack;
  const message = lack.kind === "job"
    ? `a cursor's dead job at LSN ${lack.lsn} was dropped later, and its data is gone`
    : `where one cursor stood is unknown, so it was put at LSN ${lack.lsn}`;
  return { ...lack, cursor: undefined, message };
}

/** The commit that follows syncs the directory. */
export function writeUnfinished(
  disk: Disk,
  path: string,
  unfinished: UnfinishedRestore,
  isEncrypted: boolean,
): void {
  const report = { ...unfinished.report };
  if (isEncrypted) report.lacks &&= report.lacks.map(withoutCursorName);
  const text = JSON.stringify({ ...unfinished, report });
  disk.remove(`${path}/${UNFINISHED}`);
  writeNewFile(disk, `${path}/${UNFINISHED}`, Buffer.from(`${text}\n`));
}

export function readUnfinished(disk: Disk, path: string): UnfinishedRestore | undefined {
  if (disk.stat(`${path}/${UNFINISHED}`)?.kind !== "file") return undefined;
  try {
    const found = JSON.parse(String(readSmallFile(disk, `${path}/${UNFINISHED}`, Infinity) ?? ""));
    return Number.isSafeInteger(found?.report?.lastLsn) ? found : undefined;
  } catch (error) {
    if (error instanceof SyntaxError) return undefined;
    throw error;
  }
}

export function forgetUnfinished(disk: Disk, path: string): void {
  try {
    disk.remove(`${path}/${UNFINISHED}`);
    disk.syncDirectory(path);
  } catch (error) {
    // The restore is done. At worst, a second run gives the same report again.
    if (!(error instanceof WalError)) throw error;
  }
}

/** The refusal to take up an interrupted restore, which still says what that store lacks. */
export function cannotFinish(path: string, { report }: UnfinishedRestore, why: string): WalError {
  const warnings = (report.lacks ?? []).map(({ message }) => ` (warning: ${message})`).join("");
  const message = `${path} is a store, from an interrupted restore up to LSN ${report.lastLsn}` +
    `${warnings}; it ${why}, and is left as it is; restore to a new or empty directory`;
  return new WalError("invalid", message, { file: path });
}
