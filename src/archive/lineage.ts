// How two copies of one store are related, after truncations, lossy repairs and restores.
import type { Control } from "../log/control.ts";

/** The first segment and the first LSN in which a later history may differ from an earlier one. */
export interface Fork {
  sequence: number;
  lsn: number;
}

/**
 * Where the history of `later` left that of `earlier`: at infinity if they are the same, and
 * undefined if it does not come from it.
 */
export function forkBetween(earlier: Control, later: Control): Fork | undefined {
  const { history, branch } = earlier.generations;
  const steps = later.generations.history - history;
  const tag = steps === 0
    ? later.generations.branch
    : later.branches.find((at) => at.history === history)?.branch ?? branch;
  if (earlier.storeId !== later.storeId || steps < 0 || tag !== branch) return undefined;
  const since = later.branches.filter((at) => at.history > history);
  // Only the latest branches are remembered, and a forgotten one may lie anywhere.
  if (since.length !== steps) return { sequence: 0, lsn: 0 };
  return {
    sequence: Math.min(...since.map((at) => at.sequence)),
    lsn: Math.min(...since.map((at) => at.lsn)),
  };
}
