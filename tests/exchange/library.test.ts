import assert from "node:assert/strict";
import { test } from "node:test";
import { gzipSync } from "node:zlib";
import { MemoryDisk, Store } from "../../src/mod.ts";

function open(): Promise<Store> {
  return Store.open("/store", { disk: new MemoryDisk() });
}

async function textOf(chunks: AsyncIterable<Buffer>): Promise<string> {
  return Buffer.concat(await Array.fromAsync(chunks)).toString();
}

test("an export's chunks can be kept, and import gives the same store again", async () => {
  await using from = await open();
  await using to = await open();
  for (let index = 0; index < 40; index++) from.append(`${index}`.repeat(5000));
  from.table("users").put("ada", "admin");
  const chunks = await Array.fromAsync(from.export());
  assert.ok(chunks.length > 2);
  const { entries, puts } = await to.import(chunks);
  assert.deepEqual([entries, puts], [40, 1]);
  assert.equal(await textOf(to.export()), Buffer.concat(chunks).toString());
});

test("a delete line removes a row, by a key in text or in base64", async () => {
  await using store = await open();
  for (const key of ["a", "b", Buffer.of(255)]) await store.table("t").put(key, "old");
  const { deletes, format } = await store.import([
    '{"type":"delete","table":"t","key":"a"}\n{"type":"delete","table":"t","key_ba',
    'se64":"/w=="}\n{"type":"delete","table":"t","key":"absent"}\n',
  ]);
  assert.deepEqual([deletes, format], [3, "walctl"]);
  assert.deepEqual([...store.table("t").scan()].map(({ key }) => key.toString()), ["b"]);
  const withValue = store.import(['{"type":"delete","table":"t","key":"b","value":"old"}\n']);
  await assert.rejects(withValue, { kind: "invalid" });
});

test("an import keeps its place among the calls on a handle", async () => {
  await using store = await open();
  await Promise.all([
    store.append("first"),
    store.import([gzipSync('{"data":"second"}\n')]),
    store.append("third"),
  ]);
  assert.deepEqual([...store.entries()].map(({ data }) => `${data}`), ["first", "second", "third"]);
});

test("an import that is aborted, or whose source fails, changes nothing", async () => {
  await using store = await open();
  const stop = new AbortController();
  async function* aborted() {
    yield '{"data":"a"}\n';
    await store.append("meanwhile");
    stop.abort();
  }
  await assert.rejects(store.import(aborted(), { signal: stop.signal }), { name: "AbortError" });
  function* failing() {
    yield gzipSync('{"data":"a"}\n');
    throw new Error("the source broke");
  }
  await assert.rejects(store.import(failing()), { message: "the source broke" });
  await assert.rejects(store.import([], { format: "csv" as "waly" }), { kind: "invalid" });
  assert.equal(store.count(), 1);
});

test("an export that fails ends in a line that import refuses", async () => {
  await using from = await open();
  await using to = await open();
  for (let index = 0; index < 40; index++) from.append("x".repeat(5000));
  const stop = new AbortController();
  const chunks: Buffer[] = [];
  await assert.rejects(async () => {
    for await (const chunk of from.export({ signal: stop.signal })) {
      chunks.push(chunk);
      stop.abort();
    }
  }, { name: "AbortError" });
  await assert.rejects(to.import(chunks), /the export failed here/);
});
