// An application that keeps its own state, built from the log. Its place is a cursor, so that other
// processes and `drop-consumed` know of it too.
import { WalError } from "../errors.ts";
import { readRuns } from "../log/mod.ts";
import { Tables } from "../tables/mod.ts";
import { writeCursor } from "../engine/mod_upkeep.ts";
import { checkCursorNames, ensureCursor, findCursor } from "../queue/mod.ts";
import type { Engine } from "../engine/mod.ts";
import { entriesOfRun, type Entry } from "./entries.ts";

/**
 * Callbacks of an application that keeps its own state and uses the store as its write-ahead log.
 *
 * ```ts
 * import { existsSync, readFileSync, writeFileSync } from "node:fs";
 * import { Store } from "walctl";
 *
 * const state = existsSync("state.json")
 *   ? JSON.parse(readFileSync("state.json", "utf8"))
 *   : { lsn: 0, total: 0 };
 * function apply(lsn: number, amount: number): void {
 *   if (lsn > state.lsn) Object.assign(state, { lsn, total: state.total + amount });
 * }
 * await using store = await Store.open("ledger", {
 *   settings: { dropConsumed: true },
 *   application: {
 *     recover: (entry) => apply(entry.lsn, Number(entry.data)),
 *     checkpoint() {
 *       writeFileSync("state.json", JSON.stringify(state), { flush: true });
 *       return state.lsn;
 *     },
 *   },
 * });
 * apply(await store.append("5"), 5);
 * await store.checkpoint();
 * ```
 */
export interface Application {
  /** The name of the cursor that holds its place. The default is `application`. */
  name?: string;
  /**
   * Called while the store opens, for each entry after the last checkpoint, in order. After a crash
   * in a checkpoint it may be given entries that the saved state already has.
   */
  recover(entry: Entry): void | Promise<void>;
  /**
   * Makes the application's state durable, and returns the last LSN that this state covers. Nothing
   * after that LSN is removed. It is called at every checkpoint, the automatic ones too.
   */
  checkpoint(): number | Promise<number>;
}

function nameOf({ name = "application" }: Application): string {
  checkCursorNames(name, undefined);
  return name;
}

/** The last LSN that the application has saved. */
export function savedLsn(engine: Engine, application: Application): number {
  return findCursor(engine, nameOf(application))?.position ?? engine.log.firstLsn - 1;
}

export async function recoverApplication(engine: Engine, application: Application): Promise<void> {
  const { log } = engine;
  const name = nameOf(application);
  if (!log.readOnly) {
    await engine.write(engine.permit(), (writer) => {
      ensureCursor(log, engine.component(Tables).system(writer), name, undefined);
    });
  }
  const filter = { from: savedLsn(engine, application) + 1, mustStartAtFrom: true };
  for (const run of readRuns(log, filter)) {
    for (const entry of entriesOfRun(run)) await application.recover(entry);
  }
}

/** Has the application save its state, if the log has moved on. Returns the last LSN saved. */
export async function checkpointApplication(
  engine: Engine,
  application: Application,
): Promise<number> {
  const { log } = engine;
  const before = savedLsn(engine, application);
  if (before === log.end.lsn - 1) return before;
  // Its state must not get ahead of what a power cut would leave of the log.
  await engine.sync();
  const position = await engine.queue.callback(() => application.checkpoint());
  return await engine.write(engine.permit(), (writer) => {
    if (!Number.isSafeInteger(position) || position < 0 || position >= writer.nextLsn) {
      const message = "the checkpoint callback must return the last LSN that the saved state " +
        `covers, not ${position}`;
      throw new WalError("invalid", message);
    }
    const rows = engine.component(Tables).system(writer);
    const cursor = ensureCursor(log, rows, nameOf(application), undefined);
    if (position > cursor.position) writeCursor(log, rows, { ...cursor, position });
    return Math.max(position, cursor.position);
  });
}
