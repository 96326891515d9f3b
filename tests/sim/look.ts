// Reading a store, through the same calls as its users.
import { verify } from "../../src/inspect/verify.ts";
import { isKind } from "../../src/errors.ts";
import type { DiskCall, MemoryDisk } from "../../src/io/memory/memory_disk.ts";
import { itemLength, type Run } from "../../src/log/format/body.ts";
import type { Log } from "../../src/log/log.ts";
import { readRuns, type RunFilter } from "../../src/log/read/reader.ts";
import { CURSOR_PREFIX, decodeCursors } from "../../src/engine/cursor_rows.ts";
import { Engine } from "../../src/engine/engine.ts";
import { BLOCK_SPACE, tableSpace } from "../../src/tables/tree/keys.ts";
import type { TableSnapshot } from "../../src/tables/table_snapshot.ts";
import { Tables } from "../../src/tables/tables.ts";
import { insist, type Rows, type Seen, type SeenEntry, type State } from "./state.ts";

export const STORE = "/data/store";
export const SPACES: Record<string, Buffer> = {
  a: tableSpace("a"),
  b: tableSpace("b"),
  blocks: BLOCK_SPACE,
};

const CHANGES = new Set(
  ["write", "sync", "truncate", "makeDirectory", "syncDirectory", "rename", "remove"],
);

export function changesDisk({ name }: DiskCall): boolean {
  return CHANGES.has(name);
}

export function entriesOf(run: Run, into: SeenEntry[] = []): SeenEntry[] {
  const { timeUs, expiresUs, topic, payload } = run;
  for (let index = 0, at = 0; index < run.count; index++, at++) {
    const data = payload.toString("latin1", at, at += itemLength(run, index));
    // The entries of one run differ from each other by a microsecond that is not stored.
    into.push({ lsn: run.lsn + index, timeUs: timeUs + ordinalOf(data), expiresUs, topic, data });
  }
  return into;
}

/** An entry's place in the run in which it was appended, which is its first byte. */
function ordinalOf(data: string): number {
  return data.charCodeAt(0) || 0;
}

export function readEntries(log: Log, filter: RunFilter = {}, entries: SeenEntry[] = []) {
  for (const run of readRuns(log, { includeExpired: true, ...filter })) entriesOf(run, entries);
  return entries;
}

export function lookAtLog(engine: Engine): Seen {
  const log = engine.refreshed();
  const lastLsn = log.end.lsn - 1;
  const entries = readEntries(log);
  const firstLsn = Math.min(log.firstLsn, entries[0]?.lsn ?? Infinity);
  return { exists: true, entries, firstLsn, lastLsn };
}

export function rowsOf(snapshot: TableSnapshot): Rows {
  const rows = new Map<string, string>();
  for (const [table, space] of Object.entries(SPACES)) {
    for (const { key, value } of snapshot.scan(space)) {
      rows.set(`${table}/${key.toString("latin1")}`, value.toString("latin1"));
    }
  }
  return rows;
}

export function lookAtRows(engine: Engine): Seen {
  return { exists: true, rows: engine.component(Tables).withSnapshot(rowsOf) };
}

export function lookAtCursors(engine: Engine): Seen {
  const rows = engine.component(Tables).systemRows(CURSOR_PREFIX);
  const cursors = decodeCursors(engine.log, rows).map(({ name, position }) => [name, position]);
  return { exists: true, cursors: new Map(cursors as [string, number][]) };
}

/** Opens a store for reading, with whichever key of these states fits. Undefined if it is absent. */
export async function openReader(disk: MemoryDisk, states: readonly State[], path = STORE) {
  const keys = [...new Set(states.flatMap(({ key }) => key ? [key] : []))];
  for (;;) {
    const key = keys.pop();
    try {
      const engine = await Engine.open(path, { disk, mode: "read", secret: key && { key } });
      return { engine, key: engine.log.control.key ? key : null };
    } catch (error) {
      if (isKind(error, "not-a-store")) return undefined;
      if (!isKind(error, "key") || keys.length === 0) throw error;
    }
  }
}

/** Runs a read with no faults, and insists that it changes nothing. */
export async function readingOnly<T>(disk: MemoryDisk, read: () => Promise<T>): Promise<T> {
  const { hook } = disk;
  let change: DiskCall | undefined;
  disk.hook = (call) => void (changesDisk(call) && (change = call));
  try {
    const result = await read();
    insist(!change, () => `a reader called ${change!.name} on ${change!.path}`);
    return result;
  } finally {
    disk.hook = hook;
  }
}

export async function verifyAfresh(disk: MemoryDisk, key: Uint8Array | undefined, path = STORE) {
  const secret = key && { key };
  const { ok, problems } = await readingOnly(disk, () => verify(disk, path, { secret }));
  insist(ok, () => `verify found damage: ${JSON.stringify(problems[0])}`);
}

/** All that a new process finds in a store that nobody is writing. */
export function lookAfresh(
  disk: MemoryDisk,
  states: readonly State[],
  withTables: boolean,
  path = STORE,
): Promise<Seen> {
  return readingOnly(disk, async () => {
    const opened = await openReader(disk, states, path);
    if (!opened) return { exists: false };
    const { engine, key } = opened;
    try {
      const tables = withTables && { ...lookAtRows(engine), ...lookAtCursors(engine) };
      return { ...lookAtLog(engine), ...tables, key, settings: engine.log.control.settings };
    } finally {
      engine.closeNow();
    }
  });
}
