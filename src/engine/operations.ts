// Remembers who erased, trimmed, truncated or otherwise maintained a store. Such work writes no
// entry that could carry a principal, so each run is a system row, `operation/<action>/<time>-<id>`,
// whose value is an `Operation` as JSON. Like any row, it is encrypted and backed up with the store.
import { amended, isDiskFull, WalError } from "../errors.ts";
import { randomU32 } from "../io/mod.ts";
import { type OperationContext, withReserve } from "../log/mod.ts";
import { Tables } from "../tables/mod.ts";
import type { Engine } from "./engine.ts";

export const OPERATION_PREFIX = "operation/";
/** The limit is for each action, so that a checkpoint every minute cannot push out an erasure. */
const KEPT_FOR_EACH_ACTION = 1000;
const LONGEST_DETAIL = 1000;

export interface Operation {
  /** The name of the command, such as `erase`. */
  action: string;
  /** What it was asked to do, such as `LSNs 2, 7`. It may be empty. */
  detail: string;
  timeMs: number;
  principal?: string;
  requestId?: string;
  /** `started` stays if the work is still running, or its process was killed. */
  outcome: "started" | "done" | "failed";
}

function save(engine: Engine, key: string, operation: Operation): Promise<void> {
  const tables = engine.component(Tables);
  return engine.write(engine.permit(), (writer) => {
    const rows = tables.system(writer);
    rows.put(key, JSON.stringify(operation));
    if (operation.outcome !== "started") return;
    const sameAction = rows.scan(`${OPERATION_PREFIX}${operation.action}/`);
    for (const old of sameAction.slice(0, -KEPT_FOR_EACH_ACTION)) rows.delete(old.key);
  });
}

/**
 * Runs `work`, and records it if the context names a principal or a request. The record is written
 * before the work as well as after it, so that a crash cannot leave the work done and nobody named.
 */
export async function recordOperation<T>(
  engine: Engine,
  context: OperationContext | undefined,
  action: string,
  detail: string,
  work: () => T | Promise<T>,
): Promise<T> {
  const { origin } = engine.permit(context);
  if (!origin) return await work();
  const { disk } = engine.log;
  const timeMs = Math.floor(disk.now());
  const key = `${OPERATION_PREFIX}${action}/${String(timeMs).padStart(15, "0")}-${randomU32(disk)}`;
  if (detail.length > LONGEST_DETAIL) detail = `${detail.slice(0, LONGEST_DETAIL)}...`;
  const saveAs = async (outcome: Operation["outcome"]): Promise<void> =>
    await save(engine, key, { action, detail, timeMs, ...origin, outcome });

  await saveAs("started").catch((error) => {
    // The work may be what frees the disk.
    if (!isDiskFull(error)) throw error;
  });
  let result: T;
  try {
    result = await work();
  } catch (error) {
    // The work's own failure is the one to report.
    await saveAs("failed").catch(() => {});
    throw error;
  }
  await withReserve(engine.log, "cursor", () => saveAs("done")).catch((error) => {
    if (!(error instanceof WalError)) throw error;
    throw amended(error, `the ${action} was done, but could not be recorded as done`);
  });
  return result;
}

/** The operations in the system rows under `OPERATION_PREFIX`, oldest first. */
export function decodeOperations(rows: Iterable<{ value: Buffer }>): Operation[] {
  return Array.from(rows, ({ value }) => JSON.parse(value.toString()) as Operation)
    .sort((a, b) => a.timeMs - b.timeMs);
}
