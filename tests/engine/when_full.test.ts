// Under `when-full refuse` or `wait`, `max-size` costs no entry that a cursor still needs.
import assert from "node:assert/strict";
import { join } from "node:path";
import { MemoryDisk, type Settings, Store } from "../../src/mod.ts";
import { shell, succeed, tempDirectory, test, walctl } from "../support/cli.ts";

const MAX_SIZE = 16 * 1024;
const FULL = { kind: "limit", code: "full" };
const ENTRY = "x".repeat(500);

async function open(
  whenFull: Settings["whenFull"],
  options: object = { disk: new MemoryDisk() },
  path = "/store",
) {
  const store = await Store.open(path, {
    settings: { maxSize: MAX_SIZE, cacheSize: 16384, whenFull },
    ...options,
  });
  await store.cursors.set("work", 0);
  return store;
}

async function fill(store: Store, options = {}) {
  for (let count = 0; count < 100; count++) await store.append(ENTRY, options);
}

test("a full store refuses every way of appending, and takes all other writes", async () => {
  await using store = await open("refuse");
  await store.append("first", { dedupe: "k" });
  await assert.rejects(fill(store), FULL);
  const { lastLsn } = store;
  const [batch, entry] = [store.beginBatch(), store.beginEntry()];
  batch.append("a");
  entry.write("a");
  const rows = Array.from(
    { length: 300 },
    (_, key) => `{"type":"row","table":"t","key":"${key}","value":"${"v".repeat(5000)}"}\n`,
  );
  for (
    const append of [
      () => store.appendBatch(["a"]),
      () => store.appendStream(["a\n"]),
      () => store.appendStream(["a\n"], { atomic: true }),
      () => batch.commit(),
      () => entry.commit(),
      () => store.transaction((transaction) => transaction.append("a")),
      () => store.import(['{"data":"a"}\n']),
      () => store.import([...rows, '{"data":"a"}\n']),
    ]
  ) await assert.rejects(append, FULL);
  assert.equal(await store.append("first", { dedupe: "k" }), 1);
  assert.equal(store.lastLsn, lastLsn);
  await store.table("t").put("k", "v");
  await store.checkpoint();
  assert.equal(store.count(), lastLsn);
  await store.cursors.set("work", lastLsn);
  await store.append("there is room");
});

test("entries that no cursor needs are dropped as ever", async () => {
  await using store = await open("refuse");
  await store.cursors.delete("work");
  await fill(store);
  await store.cursors.consume("other", () => {}, { topic: "other" });
  await fill(store);
  await store.checkpoint();
  assert.ok(store.size() <= MAX_SIZE);
  await assert.rejects(fill(store, { topic: "other" }), FULL);
});

test("the setting moves a store to format 2, which the first release refuses", async () => {
  const formatOf = (store: Store) => Store.engineOf(store).log.control.format;
  await using created = await open("wait");
  await using changed = await open("drop");
  assert.deepEqual([formatOf(created), formatOf(changed)], [2, undefined]);
  await changed.configure({ whenFull: "refuse" });
  assert.equal(formatOf(changed), 2);
});

test("a wait for room ends after waitMs, or when the setting changes", async () => {
  await using store = await open("wait", { disk: new MemoryDisk(), waitMs: 200 });
  await assert.rejects(fill(store), { kind: "locked", code: "full" });
  const waiting = store.append("late");
  await store.configure({ maxSize: 0 });
  assert.equal(await waiting, store.lastLsn);
});

test("appends wait in their order, while a consumer on the same handle makes room", async () => {
  await using store = await open("wait", {}, join(tempDirectory(), "store"));
  const texts = Array.from({ length: 330 }, (_, index) => `${index}`.padEnd(500, "."));
  const appended = Promise.all(texts.slice(0, 300).map((text) => store.append(text)));
  const streamed = store.appendStream([texts.slice(300).join("\n")]);
  const flushed = store.flush().then(() => store.lastLsn);
  const seen: string[] = [];
  const stop = new AbortController();
  await store.cursors.consume("work", ({ data }) => {
    if (seen.push(`${data}`) === texts.length) stop.abort();
  }, { follow: true, signal: stop.signal });
  await Promise.all([appended, streamed]);
  assert.deepEqual(seen, texts);
  assert.ok(await flushed >= 300);
});

test("a producer of ten times max-size under when-full wait loses nothing", () => {
  const cwd = tempDirectory();
  const lines = Array.from({ length: 6600 }, (_, index) => `${`${index}`.padEnd(99, ".")}\n`).join(
    "",
  );
  succeed(["create", "q", "--max-size", "64KiB", "--when-full", "wait"], { cwd });
  succeed(["cursor", "set", "q", "work", "0"], { cwd });
  const stalled = walctl(["append", "q", "--wait", "50ms"], { cwd, input: lines });
  const kept = Number(/(\d+) entries were kept/.exec(stalled.stderr.replaceAll(",", ""))?.[1]);
  assert.deepEqual([stalled.code, kept > 500, kept < 900], [4, true, true], stalled.stderr);
  succeed(["config", "q", "when-full", "refuse"], { cwd });
  assert.equal(walctl(["append", "q", "one more"], { cwd }).code, 2);
  succeed(["config", "q", "when-full", "wait"], { cwd });
  const { code, stdout } = shell(
    `walctl consume q work -f --limit 6600 & walctl append q >/dev/null && wait $!`,
    { cwd, input: lines.slice(100 * kept) },
  );
  assert.deepEqual([code, stdout], [0, lines]);
  assert.ok(succeed(["replay", "q"], { cwd }).length < 2 * 64 * 1024);
});
