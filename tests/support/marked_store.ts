// A store with a marker planted in every kind of content, and the ways to look for it.
import assert from "node:assert/strict";
import type { Secret } from "../../src/crypto/encryption.ts";
import { verify } from "../../src/inspect/verify.ts";
import type { Disk } from "../../src/io/disk.ts";
import {
  closing,
  makeDirectories,
  parentOf,
  readSmallFile,
  writeNewFile,
} from "../../src/io/files.ts";
import { MemoryDisk } from "../../src/io/memory/memory_disk.ts";
import { Store, type StoreOptions } from "../../src/mod.ts";
import { readPageHeader } from "../../src/pages/copy.ts";
import { pagePaths } from "../../src/pages/create.ts";
import { listCursors } from "../../src/queue/cursor_list.ts";
import { setCursor } from "../../src/queue/set_cursor.ts";
import { BLOCK_SPACE } from "../../src/tables/tree/keys.ts";
import { Tables } from "../../src/tables/tables.ts";

export const MARKER = "PLANTED";
export const STORE = "/store";
export const KEY = { key: Buffer.alloc(32, 1) };
export const NEW_KEY = { key: Buffer.alloc(32, 2) };

const ORIGIN = { principal: `${MARKER}-principal`, requestId: `${MARKER}-request` };
const YEARS_MS = 100 * 365 * 86_400_000;

/** Every file below a directory, by its name within it. */
export function filesOf(disk: Disk, path = STORE, prefix = ""): Map<string, Buffer> {
  return new Map(
    disk.list(path).sort().flatMap((name) =>
      disk.stat(`${path}/${name}`)!.kind === "directory"
        ? [...filesOf(disk, `${path}/${name}`, `${prefix}${name}/`)]
        : [[prefix + name, readSmallFile(disk, `${path}/${name}`, Infinity)!] as const]
    ),
  );
}

export function putFiles(disk: Disk, path: string, files: Map<string, Buffer>) {
  for (const [name, bytes] of files) {
    makeDirectories(disk, parentOf(`${path}/${name}`));
    writeNewFile(disk, `${path}/${name}`, bytes);
  }
}

/** The files that show the marker, in their content or their name, as it is or in hex. */
export function markedFiles(disk: Disk, path = STORE): string[] {
  const forms = [MARKER, Buffer.from(MARKER).toString("hex")];
  return [...filesOf(disk, path)]
    .filter(([name, bytes]) => forms.some((form) => name.includes(form) || bytes.includes(form)))
    .map(([name]) => name);
}

export function segmentsOf(disk: Disk, path = STORE): string[] {
  const names = disk.list(`${path}/wal`).filter((name) => name.endsWith(".wal")).sort();
  return names.map((name) => `${path}/wal/${name}`);
}

/** Kills a large transaction once uncommitted pages are in the page file and the staging file. */
export async function interruptTransaction(disk: MemoryDisk, table: string, secret?: Secret) {
  const doomed = disk.spawn();
  const store = await Store.open(STORE, { disk: doomed, secret, cacheSize: 16 * 1024 });
  disk.hook = ({ name, path }) => {
    if (name !== "write" || path !== `${STORE}/pages.db`) return;
    const { openTransaction, staged } = readPageHeader(disk, pagePaths(STORE));
    if (openTransaction && staged?.count) return { fail: "kill" };
  };
  await assert.rejects(store.transaction((transaction) => {
    for (let row = 0; row < 150; row++) {
      transaction.put(table, `row ${row}`, `${MARKER}-uncommitted`.padEnd(200, "."));
    }
  }));
  disk.hook = undefined;
  assert.ok(!doomed.alive);
}

/** Leaves most of one more frame after the end of the log, as a writer that died would. */
export async function tearTail(disk: MemoryDisk, secret?: Secret, data = `${MARKER}-torn`) {
  const ahead = disk.clone();
  const store = await Store.open(STORE, { disk: ahead, secret });
  await store.append(`${data} and some more`);
  const path = segmentsOf(disk).at(-1)!;
  const { offset, previous } = Store.engineOf(store).log.head.acked;
  const frame = readSmallFile(ahead, path, offset)!.subarray(offset - previous);
  await store.close();
  closing(disk.open(path, "update"), (file) => {
    file.write(frame.subarray(0, -(secret ? 24 : 8)), file.size());
    file.sync();
  });
}

/**
 * Entries in three segments with an index, tables in pages and in the log, a block, a cursor, an
 * erased entry, a gap, a quarantined tail, and a transaction and a checkpoint that never ended.
 */
export async function markedStore(options: StoreOptions = {}): Promise<MemoryDisk> {
  const disk = new MemoryDisk({ seed: 4 });
  const { secret } = options;
  const table = `${MARKER}-table`;
  let store = await Store.create(STORE, { ...options, disk });
  await store.append(`${MARKER}-long `.repeat(5400), { topic: `${MARKER}-topic`, ...ORIGIN });
  await store.appendBatch([`${MARKER}-one`, "", `${MARKER}-erased`], { ttlMs: YEARS_MS });
  await store.rotate();
  await store.append(`${MARKER}-truncated`);
  await store.truncate(4);
  await store.erase([4]);
  await store.table(table).put(`${MARKER}-key`, `${MARKER}-value`, ORIGIN);
  await store.blocks.put(`${MARKER}-block `.repeat(400));
  await setCursor(Store.engineOf(store), `${MARKER}-cursor`, 1, { topic: `${MARKER}-topic` });
  await store.checkpoint();
  await store.rotate();
  await store.close();
  await tearTail(disk, secret);
  store = await Store.open(STORE, { disk, secret });
  await store.table(table).put(`${MARKER}-pending`, Buffer.of(0, 255), { ttlMs: YEARS_MS });
  await store.append(`${MARKER}-last`);
  await store.close();
  await interruptTransaction(disk, table, secret);
  return disk;
}

/** All that a user can read. It works on a copy, since reading tables may run a recovery. */
export async function contentOf(disk: MemoryDisk, secret?: Secret) {
  await using store = await Store.open(STORE, { disk: disk.clone(), secret, create: false });
  const engine = Store.engineOf(store);
  const { lastLsn, firstLsn } = store;
  const entries = [...store.entries()].map((entry) => ({
    ...entry,
    data: entry.data.toString("latin1"),
  }));
  await store.recover();
  return {
    firstLsn,
    lastLsn,
    entries,
    topics: store.topics(),
    tables: store.tables().map(({ name }) => [name, [...store.table(name).scan()]]),
    blocks: [...engine.component(Tables).scan(BLOCK_SPACE)],
    cursors: listCursors(engine),
  };
}

export async function assertSound(disk: Disk, secret?: Secret, path = STORE) {
  const { problems, contentChecked } = await verify(disk, path, { secret });
  assert.deepEqual(problems, []);
  assert.ok(contentChecked);
}
