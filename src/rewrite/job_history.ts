// What the log can show of a job row's earlier value, when a truncation or a restore takes it back.
import { cursorOfJobKey, describeJobKey } from "../engine/mod_upkeep.ts";
import type { Log } from "../log/mod.ts";

/** The LSN of the job, if the system row is a job row. */
export function lsnOfJobKey(key: Buffer): number | undefined {
  const name = describeJobKey(key);
  return name === undefined ? undefined : Number(name.slice(name.lastIndexOf("/") + 1));
}

/**
 * What it means that the log, which is whole from its start, has no earlier record of a job row.
 * `isDeleted` says that the only later records delete the row.
 *
 * - `absent`: the row did not exist yet, since it is younger than its entry, which is in the log.
 * - `lost`: it was the only copy of a dead job's data.
 * - `unknown`: the row may stay as it is, which at worst keeps a dead job that died later.
 */
export function fateOfUnloggedJob(
  log: Log,
  key: Buffer,
  isDeleted: boolean,
): { fate: "absent" | "lost" | "unknown"; cursor: string; lsn: number } | undefined {
  const [cursor, lsn] = [cursorOfJobKey(key), lsnOfJobKey(key)];
  if (cursor === undefined || lsn === undefined) return undefined;
  if (lsn >= log.control.start.lsn) return { fate: "absent", cursor, lsn };
  const isData = describeJobKey(key)!.endsWith(`/data/${lsn}`);
  return { fate: isData && isDeleted ? "lost" : "unknown", cursor, lsn };
}
