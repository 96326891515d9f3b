// What a consumer is asked to do, and what it reports.
import { WalError } from "../errors.ts";
import type { ConsumerOptions } from "./consumer.ts";

/** A delivery that failed. */
export interface ConsumeFailure {
  error: unknown;
  firstLsn: number;
  lastLsn: number;
  /** From 1. */
  attempt: number;
  /** How long until the next attempt is due; undefined if there will be none. */
  retryMs: number | undefined;
  /** With `jobs` or `maxAttempts`: whether the job has used up its attempts. */
  isDead?: boolean;
}

export interface ConsumePlan extends Omit<ConsumerOptions, "bounded"> {
  /** The most entries in one delivery. Without it, they stream and the cursor moves on a timer. */
  batch?: number;
  limit?: number;
  /** Stop before the entry that would pass this, unless it is the first. */
  maxBytes?: number;
  follow?: boolean;
  atMostOnce?: boolean;
  commitEvery?: number;
  jobs?: number;
  maxAttempts?: number;
  timeoutMs?: number;
  backoffMs?: number;
  /** Stops it once the deliveries in hand have ended. */
  signal?: AbortSignal;
  onFailure?: (failure: ConsumeFailure) => void;
}

/** What `consume` has done. */
export interface Consumed {
  /** The number of entries delivered. With `jobs` or `maxAttempts`, failures do not count. */
  entries: number;
  /** Where the cursor stands. */
  position: number;
  /** With `jobs` or `maxAttempts`: how many jobs died in this call, and how many are left to retry. */
  dead?: number;
  retrying?: number;
  /** How many jobs expired while they waited for a retry. It is absent if there were none. */
  expired?: number;
}

const LEAST_COUNTS = { batch: 1, commitEvery: 1, limit: 0, maxBytes: 0, jobs: 1, maxAttempts: 1 };
const MOST_JOBS = 10_000;

/** Why an option cannot go with `jobs` or `maxAttempts`. */
const CONFLICTS = {
  atMostOnce: "a job is run at least once",
  peek: "jobs are recorded in the store",
  commitEvery: "each job is recorded by itself",
  maxBytes: "jobs are counted, not measured; use `{ limit }`",
  batch: "a job is one entry",
};

/** Whether failures and attempts are kept in the store. */
export function keepsJobs({ jobs, maxAttempts }: ConsumePlan): boolean {
  return jobs !== undefined || maxAttempts !== undefined;
}

function refuse(option: string, rest: string): never {
  throw new WalError("invalid", `\`{ ${option} }\` ${rest}`);
}

export function checkPlan(plan: ConsumePlan): void {
  for (const [name, least] of Object.entries(LEAST_COUNTS)) {
    const value = plan[name as keyof typeof LEAST_COUNTS] ?? Infinity;
    if (value === Infinity || (Number.isSafeInteger(value) && value >= least)) continue;
    throw new WalError("invalid", `${name} must be a whole number, ${least} or more`);
  }
  if ((plan.jobs ?? 1) > MOST_JOBS) refuse("jobs", `may be at most ${MOST_JOBS}`);
  for (const name of ["timeoutMs", "backoffMs"] as const) {
    const value = plan[name] ?? 1;
    if (!Number.isFinite(value) || value <= 0) refuse(name, "must be more than 0");
  }
  if (plan.atMostOnce && plan.backoffMs) {
    refuse("backoffMs", "cannot go with `{ atMostOnce }`, which never retries");
  }
  if (!keepsJobs(plan)) return;
  const given = { ...plan, batch: (plan.batch ?? 1) > 1 || undefined };
  for (const [name, reason] of Object.entries(CONFLICTS)) {
    if ((given[name as keyof typeof CONFLICTS] ?? false) === false) continue;
    const option = plan.jobs === undefined ? "maxAttempts" : "jobs";
    refuse(option, `cannot go with \`{ ${name} }\`, because ${reason}`);
  }
}
