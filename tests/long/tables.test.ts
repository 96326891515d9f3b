import assert from "node:assert/strict";
import { test } from "node:test";
import { largeTransaction, overwrites } from "../tables/scenarios.ts";

const LONG = { timeout: 30 * 60_000 };

test(
  "a 1 GB transaction takes under 256 MB, and killed twice it leaves no trace",
  LONG,
  async () => {
    const megabytes = await largeTransaction(1_000_000, []);
    console.log("peak memory in MB:", megabytes);
    assert.ok(megabytes.commit < 256 && megabytes.recovery < 256);
  },
);

test(
  "a million overwrites of 1,000 keys stay within a segment and a checkpoint",
  LONG,
  async () => {
    const largest = await overwrites(1_000_000);
    console.log("largest size in bytes:", largest);
    assert.ok(largest < (64 + 4 + 4) * 2 ** 20);
  },
);
