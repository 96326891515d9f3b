// Making, moving and deleting cursors. None of this waits for a consumer: a running one finds the
// change when it next looks.
import { WalError } from "../errors.ts";
import { listIfPresent } from "../io/mod.ts";
import { checkName } from "../limits.ts";
import {
  type DamageHandler,
  type Job,
  LOCKS,
  type Log,
  type OperationContext,
  type Purpose,
  withReserve,
} from "../log/mod.ts";
import { type SystemRows, Tables, type TableTransaction } from "../tables/mod.ts";
import { type CursorInfo, describeCursors } from "./cursor_list.ts";
import {
  checkPosition,
  type Cursor,
  CURSOR_PREFIX,
  cursorKey,
  decodeCursor,
  newCursor,
  readCursor,
  writeCursor,
} from "../engine/mod_upkeep.ts";
import type { Engine } from "../engine/mod.ts";

/** `cursor` is held while entries are being taken; `handler` by a command that has been given them. */
const LOCK_KINDS = ["cursor", "handler"] as const;

export function lockNameOf(kind: typeof LOCK_KINDS[number], { id }: Cursor): string {
  return `${kind}-${id.toString(16).padStart(8, "0")}`;
}

/**
 * The row that changes whenever a cursor is set under a consumer. The position alone cannot show a
 * move back over entries that the consumer has taken and not yet saved.
 */
export function setMarkKey(name: string): string {
  return `cursor-set/${name}`;
}

function isBeingConsumed(log: Log, cursor: Cursor): boolean {
  const lock = log.layout.openLock(lockNameOf("cursor", cursor), false);
  try {
    return lock?.tryLock("exclusive") === false;
  } finally {
    lock?.close();
  }
}

/** As `Engine.write`, but on a full disk the job is run again with room from the store's reserve. */
export function writeCursors<T>(
  engine: Engine,
  purpose: Purpose,
  context: OperationContext | undefined,
  job: Job<T>,
): Promise<T> {
  return withReserve(engine.log, purpose, () => engine.write(engine.consent(context), job));
}

export function checkCursorNames(name: string, topic: string | undefined): void {
  checkName("cursor name", name);
  if (topic !== undefined) checkName("topic", topic);
}

export function findCursor(engine: Engine, name: string): Cursor | undefined {
  const value = engine.part(Tables).systemRow(cursorKey(name));
  return value && decodeCursor(engine.log, name, value);
}

/** With `onDamage`, a lag leaves out the entries that cannot be read. */
export function listCursors(engine: Engine, onDamage?: DamageHandler): CursorInfo[] {
  const rows = engine.part(Tables).systemRows(CURSOR_PREFIX);
  return describeCursors(engine.log, rows, onDamage);
}

/** Gives the cursor its topic filter. Returns the same object if nothing has to be written. */
export function withTopic(cursor: Cursor, topic: string | undefined): Cursor {
  if (!cursor.topicChosen) return { ...cursor, topicChosen: true, topic };
  if (topic === undefined || topic === cursor.topic) return cursor;
  const follows = cursor.topic === undefined
    ? "all topics"
    : `topic ${JSON.stringify(cursor.topic)}`;
  const message = `cursor ${JSON.stringify(cursor.name)} reads ${follows}, not topic ` +
    `${JSON.stringify(topic)}; use another cursor, or change it with \`walctl cursor set --topic\``;
  throw new WalError("invalid", message);
}

/** Returns the cursor, and makes it if it is absent. The caller holds the write lock. */
export function ensureCursor(
  log: Log,
  rows: SystemRows,
  name: string,
  topic: string | undefined,
): Cursor {
  const found = readCursor(log, rows, name) ?? newCursor(log, name);
  const cursor = withTopic(found, topic);
  return cursor === found ? found : writeCursor(log, rows, cursor);
}

export interface SetCursorOptions {
  /** Gives the cursor this filter, in place of any that it had. */
  topic?: string;
  context?: OperationContext;
}

/**
 * Puts a cursor, made if it is absent, after `lsn`. Resolves to its position, which is higher if the
 * log no longer reaches back that far.
 */
export async function setCursor(
  engine: Engine,
  name: string,
  lsn: number,
  { topic, context }: SetCursorOptions = {},
): Promise<number> {
  checkCursorNames(name, topic);
  const { log } = engine;
  const tables = engine.part(Tables);
  return await writeCursors(engine, "cursor", context, (writer) => {
    checkPosition(log, lsn, writer.nextLsn - 1);
    const rows = tables.system(writer);
    const cursor = readCursor(log, rows, name) ?? newCursor(log, name);
    const position = Math.max(lsn, log.firstLsn - 1);
    const filter = topic !== undefined && { topicChosen: true, topic };
    if (isBeingConsumed(log, cursor)) rows.put(setMarkKey(name), String(writer.nextSerial));
    return writeCursor(log, rows, { ...cursor, position, ...filter }).position;
  });
}

/** Resolves to false if there was no such cursor. */
export async function deleteCursor(
  engine: Engine,
  name: string,
  context?: OperationContext,
): Promise<boolean> {
  checkCursorNames(name, undefined);
  const { log } = engine;
  const tables = engine.part(Tables);
  const deleted = await writeCursors(engine, "cursor", context, (writer) => {
    const rows = tables.system(writer);
    const cursor = readCursor(log, rows, name);
    if (cursor) rows.delete(cursorKey(name));
    if (rows.get(setMarkKey(name))) rows.delete(setMarkKey(name));
    return cursor;
  });
  if (deleted) removeLockFiles(log, deleted);
  return deleted !== undefined;
}

function removeLockFiles({ disk, layout }: Log, cursor: Cursor): void {
  const stems = LOCK_KINDS.map((kind) => lockNameOf(kind, cursor));
  for (const name of listIfPresent(disk, layout.pathOf(LOCKS))) {
    if (stems.some((stem) => name.startsWith(stem))) disk.remove(layout.pathOf(`${LOCKS}/${name}`));
  }
}

/**
 * Makes the commit move the cursor to `lsn`, or fail with kind `condition` if the cursor has got
 * there already, or is not at `from`. So of two transactions for one entry, one commits.
 */
export function moveCursorIn(
  transaction: TableTransaction,
  name: string,
  lsn: number,
  from?: number,
): void {
  checkName("cursor name", name);
  transaction.check((rows, firstEntryLsn, { log }) => {
    checkPosition(log, lsn, firstEntryLsn - 1);
    const cursor = readCursor(log, rows, name) ?? newCursor(log, name);
    const { position } = cursor;
    if (position >= lsn || position !== (from ?? position)) {
      const expected = from === undefined || position >= lsn
        ? `before LSN ${lsn}`
        : `at LSN ${from}`;
      const message = `cursor ${JSON.stringify(name)} is at LSN ${position}, not ${expected}; ` +
        "nothing was committed";
      throw new WalError("condition", message, { lsn: position });
    }
    writeCursor(log, rows, { ...cursor, position: lsn });
  });
}
