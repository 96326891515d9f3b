import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { succeed, tempStore, test, walctl } from "../../support/cli.ts";

test("create is silent off a terminal, and takes every setting as a flag", () => {
  const store = tempStore();
  const flags = "--sync 200ms,1MiB --segment-size 1gb --compress zstd --auto-checkpoint off " +
    "--cache-size 64K --max-size 2GiB --when-full wait " +
    "--max-age 3d --max-segments 9 --drop-consumed --archive true";
  const { code, stdout, stderr } = walctl([
    "create",
    store,
    ...flags.split(" "),
    "--first-lsn",
    "7",
  ]);
  assert.deepEqual([code, stdout, stderr], [0, "", ""]);
  assert.deepEqual(JSON.parse(succeed(["config", store, "--json"])), {
    "sync": "200ms,1MiB",
    "segment-size": "1GiB",
    "compress": "zstd",
    "auto-checkpoint": "off",
    "cache-size": "64KiB",
    "max-size": "2GiB",
    "when-full": "wait",
    "max-age": "3d",
    "max-segments": "9",
    "drop-consumed": "on",
    "archive": "on",
  });
  assert.equal(succeed(["append", store, "a"]), "7\n");
  assert.equal(walctl(["create", store]).code, 2);
});

test("config changes one setting, and refuses what it does not understand", () => {
  const store = tempStore();
  assert.equal(walctl(["config", store, "sync", "never"]).code, 2);
  assert.equal(walctl(["create", store, "--segment-size", "1"]).code, 2);
  assert.ok(!existsSync(store));
  succeed(["create", store]);
  assert.equal(succeed(["config", store, "max-age", "90m"]), "");
  assert.equal(succeed(["config", store, "max-age"]), "90m\n");
  const before = succeed(["config", store]);
  for (const words of [["colour"], ["sync", "1s,2s"], ["compress", "gzip"], ["archive", "maybe"]]) {
    assert.equal(walctl(["config", store, ...words]).code, 2, words.join(" "));
  }
  assert.equal(succeed(["config", store]), before);
});
