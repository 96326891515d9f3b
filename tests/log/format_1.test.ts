// The format is frozen: these files were written by walctl 1.0, and must read the same for ever.
// If one of these tests fails, change the code, never the fixtures.
import assert from "node:assert/strict";
import { cpSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { crc32 } from "../../src/io/checksum.ts";
import { realDisk } from "../../src/io/real/real_disk.ts";
import { decrypt, type Gap, restore, Store, verify } from "../../src/mod.ts";
import { succeed, tempDirectory, tempStore, test, walctl } from "../support/cli.ts";
import {
  BLOCK,
  CENTURY_MS,
  EVERY_BYTE,
  FORMAT_1,
  FROZEN_STORES,
  LONG_ENTRY,
  ROWS,
  START_MS,
} from "../support/frozen.ts";
import { filesOf } from "../support/marked_store.ts";

function entry(lsn: number, data: string | Buffer, more = {}) {
  return { lsn, time: START_MS, topic: "default", data: Buffer.from(data), ...more };
}

/** LSN 1 was trimmed, 4 was erased, and 9 and 10 were lost. */
const ENTRIES = [
  entry(2, "first"),
  entry(3, ""),
  entry(5, EVERY_BYTE, { topic: "bytes", principal: "ada", requestId: "request 7" }),
  entry(6, "expired", { expires: START_MS + 1000 }),
  entry(7, "for a century", { topic: "thème", expires: START_MS + CENTURY_MS }),
  entry(8, LONG_ENTRY, { topic: "long", time: START_MS - 0.5 }),
  entry(11, "after the gap"),
  entry(250, "with its rows", { topic: "orders" }),
  entry(333, "last"),
];

function copyOf(name: string): string {
  const path = tempStore();
  cpSync(join(FORMAT_1, name), path, { recursive: true });
  return path;
}

function defined<T extends object>(fields: T) {
  return Object.fromEntries(Object.entries(fields).filter(([, value]) => value !== undefined));
}

function assertEntries(store: Store, expected = ENTRIES) {
  const gaps: Gap[] = [];
  const all = store.entries({ from: 2, includeExpired: true, onGap: (gap) => gaps.push(gap) });
  assert.deepEqual([...all].map(defined), expected);
  assert.deepEqual(gaps, [{ firstLsn: 9, lastLsn: 10, confirmed: true }]);
  assert.equal(store.read(6), undefined);
  assert.deepEqual([...store.entries({ topic: "long" })].map(({ lsn }) => lsn), [8]);
}

/** No row of the two transactions that never committed may show. */
function assertTables(store: Store, name: string) {
  assert.deepEqual(store.tables().slice(0, 2), [{ name: "odd", rows: 3 }, {
    name: "users",
    rows: 60,
  }]);
  assert.deepEqual(
    [...store.table("users").scan()].map((row) => [`${row.key}`, `${row.value}`]),
    ROWS,
  );
  assert.deepEqual([...store.table("odd").scan()].map(defined), [
    { key: EVERY_BYTE, value: Buffer.alloc(0) },
    { key: Buffer.from("lasting"), value: Buffer.from("y"), expires: START_MS + CENTURY_MS },
    { key: Buffer.from("later"), value: Buffer.from("z") },
  ]);
  assert.deepEqual(store.blocks.get(readFileSync(join(FORMAT_1, `${name}.block`), "utf8")), BLOCK);
}

function cursorsOf(store: Store) {
  return store.cursors.list().map(({ name, position, topic }) => [name, position, topic]);
}

function cursorsWith(reader: number) {
  return [["billing", 7, undefined], ["reader", reader, "long"], ["serve:mail", 81, "mail"]];
}

for (const [name, { secret }] of Object.entries(FROZEN_STORES)) {
  test(`the frozen ${name} store reads as it was written, and takes more`, async () => {
    const path = copyOf(name);
    const found = await verify(path, { secret });
    assert.deepEqual([found.problems, found.contentChecked], [[], true]);
    assert.ok(found.warnings.some(({ kind }) => kind === "torn-tail"));

    await using store = await Store.open(path, { secret, create: false });
    assert.deepEqual([store.firstLsn, store.lastLsn], [2, 333]);
    assert.equal(store.settings.compress, FROZEN_STORES[name].settings?.compress ?? "none");
    assertEntries(store);
    assert.equal((await store.recover()).undone, 80);
    assertTables(store, name);
    assert.deepEqual(cursorsOf(store), cursorsWith(8));

    const lsn = await store.append("new", { time: START_MS });
    await store.table("written on").put("key", "value");
    await store.checkpoint();
    assertEntries(store, [...ENTRIES, entry(lsn, "new")]);
    assertTables(store, name);
    assert.equal(`${store.table("written on").get("key")}`, "value");
    const { problems, warnings } = await verify(path, { secret });
    assert.deepEqual([problems, warnings], [[], []]);
  });
}

test("a frozen quarantine that encrypt sealed comes back in plaintext", async () => {
  const path = copyOf("passphrase");
  await decrypt(path, FROZEN_STORES.passphrase.secret);
  const original = "quarantine/repair-20250101T000000Z-0000000003-0000000000000009.wal";
  assert.ok(readFileSync(join(path, original)).includes("lost too"));
});

test("the frozen archive restores its entries, and its tables from the log alone", async () => {
  const { secret } = FROZEN_STORES.passphrase;
  const path = tempStore();
  assert.equal((await restore(copyOf("archive"), path, { secret })).lastLsn, 251);
  await using store = await Store.open(path, { secret, create: false });
  assertEntries(store, ENTRIES.slice(0, -1));
  assertTables(store, "passphrase");
  assert.deepEqual(cursorsOf(store), cursorsWith(2));
});

test("the frozen export imports, with each cursor before the same entry", async () => {
  const path = tempStore();
  succeed(["import", path, join(FORMAT_1, "export.jsonl")]);
  await using store = await Store.open(path, { create: false });
  const exported = ENTRIES.filter(({ lsn }) => lsn !== 6 && lsn !== 333);
  const withoutLsn = (fields: object) => defined({ ...fields, lsn: undefined });
  assert.deepEqual([...store.entries()].map(withoutLsn), exported.map(withoutLsn));
  assertTables(store, "passphrase");
  const next = store.cursors.list().map(({ name, position }) => {
    return [name, `${store.read(position + 1)?.data}`.slice(0, 6)];
  });
  assert.deepEqual(next, [["billing", "a long"], ["reader", ""], ["serve:mail", "with i"]]);
});

/** Each raises the version in one kind of file, and puts its checksums right. */
const RAISERS: Record<string, [files: RegExp, raise: (bytes: Buffer) => void]> = {
  "control file": [/^control/, (bytes) => {
    bytes.writeUInt32LE(3, 12);
    bytes.writeUInt32LE(crc32(bytes.subarray(12, 20 + bytes.readUInt32LE(16))), 8);
  }],
  "newest segment": [/^wal\/0+5-.*wal$/, (bytes) => {
    for (const copy of [bytes, bytes.subarray(96)]) {
      copy.writeUInt16LE(3, 8);
      copy.writeUInt32LE(crc32(copy.subarray(0, 92)), 92);
    }
  }],
  "page file": [/^pages\./, (bytes) => {
    bytes.writeUInt32LE(3, 8);
    bytes.writeUInt32LE(crc32(bytes.subarray(0, 4092)), 4092);
  }],
};

const OF_TABLES = ["kv get S users k", "verify S", "inspect S", "repair S --yes", "export S"];
const WRITES = ["append S x", "kv put S t k v", "checkpoint S", "trim S --all --yes"];
const OTHERS = ["replay S", "consume S c", "config S sync never", "encrypt S", "backup S copy"];

function assertRefused(path: string, lines: string[]) {
  const before = filesOf(realDisk, path);
  const cwd = tempDirectory();
  for (const line of lines) {
    const env = { WALCTL_KEY_FILE: line.startsWith("encrypt") ? "/dev/stdin" : "" };
    const args = line.split(" ").map((word) => word === "S" ? path : word);
    const { code, stdout, stderr } = walctl(args, { cwd, env, input: "k".repeat(32) });
    assert.deepEqual([code, stdout], [2, ""], `${line}: ${stderr}`);
    assert.match(stderr, /has format version 3, .* use a newer walctl/, line);
    assert.deepEqual(filesOf(realDisk, path), before, line);
  }
  assert.deepEqual(readdirSync(cwd), []);
}

for (const [what, [files, raise]] of Object.entries(RAISERS)) {
  test(`a store with a ${what} of a newer version is refused, and left untouched`, () => {
    const path = copyOf("plain");
    for (const [name, bytes] of filesOf(realDisk, path)) {
      if (!files.test(name)) continue;
      raise(bytes);
      writeFileSync(join(path, name), bytes);
    }
    // The control file speaks for the whole store. The others matter to whoever reads them.
    const readers = what === "page file" ? OF_TABLES : ["replay S", "append S x", "repair S --yes"];
    assertRefused(path, what === "control file" ? [...OF_TABLES, ...WRITES, ...OTHERS] : readers);
  });
}

test("an archive of a newer version is refused, and left untouched", () => {
  const path = copyOf("archive");
  const index = join(path, "archive.json");
  writeFileSync(index, readFileSync(index, "utf8").replace('"version":1', '"version":3'));
  assertRefused(path, ["replay S", "verify S", "restore S copy"]);
});
