// What a restore is asked for.
import type { PathOptions, UnlockOptions } from "../../engine/mod.ts";
import { WalError } from "../../errors.ts";
import { millisecondsOf } from "../../limits.ts";
import type { RemoteOptions } from "../../source/mod.ts";
import type { CopyProgress } from "../segment_copy.ts";
import type { Goal } from "./point.ts";
import type { RestoreReport } from "./unfinished.ts";

/** Options of `restore`. */
export interface RestoreOptions extends PathOptions, Pick<UnlockOptions, "secret" | "askSecret"> {
  /** An archive directory or URL, or the store itself, with the log that follows the backup. */
  archive?: string | URL;
  /** The last LSN to restore. */
  to?: number;
  /** The last time of writing to restore, in milliseconds since 1970. */
  until?: number | Date;
  /** Work out the tables from the start of the log, and leave the backup's page file aside. */
  rebuildTables?: boolean;
  remote?: RemoteOptions;
  /** How long to wait for a lock. The default is 30 seconds. */
  waitMs?: number;
  onProgress?: CopyProgress;
  /** Another name for `onProgress`. */
  progress?: CopyProgress;
  /** Is given the report. Until it has returned, a second run would give the same report. */
  onReport?: (report: RestoreReport) => void;
}

export function goalOf(options: RestoreOptions): Goal {
  const [to, until] = [options.to, millisecondsOf(options.until)];
  if (to !== undefined && until !== undefined) {
    throw new WalError("invalid", "give either `{ to }` or `{ until }`, not both");
  }
  if (to !== undefined && !(Number.isSafeInteger(to) && to >= 0)) {
    throw new WalError("invalid", `the LSN to restore to must be a whole number, not ${to}`);
  }
  if (until !== undefined && !Number.isFinite(until)) {
    throw new WalError("invalid", `the time to restore to must be a number, not ${until}`);
  }
  return { lsn: to ?? Infinity, timeUs: Math.round((until ?? Infinity) * 1000) };
}
