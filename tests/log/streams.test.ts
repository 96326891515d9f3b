// Bulk append and replay of bytes, and reading a log that is not a whole store.
import assert from "node:assert/strict";
import { formatSetting, listSettings, openLog, parseSetting } from "../../src/mod.ts";
import { test } from "../support/cli.ts";
import { failure, memoryStore, texts } from "../support/stores.ts";

/** The text in chunks of one size, all in the same buffer. */
function* chunksOf(text, size) {
  const bytes = Buffer.from(text);
  const buffer = Buffer.alloc(size);
  for (let at = 0; at < bytes.length; at += size) {
    yield buffer.subarray(0, bytes.copy(buffer, 0, at));
  }
}

async function* slowly(chunks) {
  yield* chunks;
}

test("a stream gives the same entries however it is cut into chunks", async () => {
  const lines = ["één", "", "x".repeat(70_000), "b\r", "last"];
  for (const [format, end] of [["lines", "\n"], ["null", "\0"]]) {
    for (const size of [1, 7, 65_536, 100_000]) {
      const { store } = await memoryStore();
      const chunks = () => chunksOf(lines.join(end), size);
      assert.deepEqual(await store.appendStream(chunks(), { format }), { entries: 5, lastLsn: 5 });
      await store.appendStream(slowly(chunksOf(lines.join(end) + end, 999 * size)), { format });
      await store.appendStream(chunks(), { format, atomic: true });
      assert.deepEqual(texts(store.entries()), [...lines, ...lines, ...lines]);
    }
  }
});

test("a source that fails keeps its whole lines, or nothing if it is atomic", async () => {
  function* failing() {
    yield "a\nb\nhalf";
    throw new Error("no more");
  }
  for (const source of [failing, () => slowly(failing())]) {
    const { store } = await memoryStore();
    const ranges = [];
    const onAcknowledged = (range) => ranges.push(range);
    await assert.rejects(store.appendStream(source(), { atomic: true, onAcknowledged }), /no more/);
    await assert.rejects(store.appendStream(source(), { onAcknowledged }), /no more/);
    assert.deepEqual(ranges, [{ firstLsn: 1, lastLsn: 2 }]);
    assert.deepEqual(texts(store.entries()), ["a", "b"]);
  }
});

test("a stream keeps its place among the calls, and close waits for it", async () => {
  const { disk, store } = await memoryStore();
  const calls = [
    store.append("a"),
    store.appendStream("b\nc", { format: "raw" }),
    store.append("d"),
  ];
  calls.push(
    store.appendStream([Buffer.from("e\n")]),
    store.appendStream(slowly(["f\n"])),
    store.close(),
  );
  await Promise.all(calls);
  const log = await openLog(store.path, { disk });
  assert.deepEqual(texts(log.entries()), ["a", "b\nc", "d", "e", "f"]);
});

test("a stream with a condition stops when another writer comes between its commits", async () => {
  const { store } = await memoryStore();
  async function* interrupted() {
    yield "a\n";
    await store.append("other");
    yield "b\n";
  }
  await failure("condition", () => store.appendStream(interrupted(), { ifLast: 0 }));
  assert.deepEqual(texts(store.entries()), ["a", "other"]);
  await failure("invalid", () => store.appendStream(5));
});

test("replay gives each format, in chunks that may be kept", async () => {
  const { store } = await memoryStore();
  await store.appendBatch(["a", "", "b\nc"]);
  await store.append("d");
  const text = (options) => Buffer.concat([...store.replay(options)]).toString();
  assert.equal(text(), "a\n\nb\nc\nd\n");
  assert.equal(text({ format: "null" }), "a\0\0b\nc\0d\0");
  assert.equal(text({ format: "raw" }), "ab\ncd");
  assert.equal(text({ reverse: true, limit: 2 }), "d\nb\nc\n");
  assert.equal(JSON.parse(text({ format: "json", last: 1 })).lsn, 4);
  const followed = Array.fromAsync(store.replayFollowing({ from: 4, limit: 2 }));
  await store.appendBatch(["e", "f"]);
  assert.equal((await followed).join(""), "d\ne\n");
});

test("openLog reads one segment, which cannot be followed", async () => {
  const { disk, store } = await memoryStore();
  await store.append("a");
  await store.rotate();
  await store.append("b");
  const log = await openLog(store.segments()[0].file, { disk });
  assert.deepEqual([texts(log.entries()), log.lastLsn], [["a"], 1]);
  await failure("invalid", () => log.follow());
  await log.close();
  await failure("closed", () => log.entries());
});

test("each setting's default reads back from its text", async () => {
  const { store: { settings } } = await memoryStore();
  for (const { name, byDefault } of listSettings()) {
    assert.equal(formatSetting(name, settings), byDefault);
    assert.equal(formatSetting(name, parseSetting(name, byDefault)), byDefault);
  }
  await failure("invalid", () => parseSetting("segment-size", "1"));
});
