import assert from "node:assert/strict";
import { createReadStream } from "node:fs";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { memoryStore, texts } from "../support/stores.ts";

const CALLS = {
  appendStream: {
    line: (text) => `${text}\n`,
    stored: (store) => texts(store.entries()),
  },
  import: {
    line: (text) => `{"data":"${text}"}\n`,
    stored: (store) => texts(store.entries()),
  },
  apply: {
    line: (text) => `{"op":"put","table":"t","key":"${text}","value":""}\n`,
    stored: (store) => [...store.table("t").scan()].map(({ key }) => key.toString()),
  },
};

for (const [call, { line, stored }] of Object.entries(CALLS)) {
  test(`${call} takes a buffer as it is at the call, alone or in an array`, async () => {
    const { store } = await memoryStore();
    const buffer = Buffer.from(line("a"));
    const calls = [store[call](buffer)];
    buffer.write(line("b"));
    calls.push(store[call]([buffer.subarray(0, -1)]));
    buffer.write(line("c"));
    await Promise.all(calls);
    assert.deepEqual(stored(store), ["a", "b"]);
    await store.close();
  });

  test(`${call} rejects with the error of a stream that fails before its turn`, async () => {
    const { store } = await memoryStore();
    await store.append("first");
    const earlier = store.transaction(() => sleep(20));
    await assert.rejects(store[call](createReadStream("/no/such/file")), { code: "ENOENT" });
    await earlier;
    await store.close();
  });
}
