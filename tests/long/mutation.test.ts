import assert from "node:assert/strict";
import { test } from "node:test";
import { mutate } from "../mutation/exercise.ts";
import { MUTATORS } from "../mutation/mutators.ts";

for (const part of Object.keys(MUTATORS)) {
  const name = `thousands of mutated ${part} cause no crash, hang or large allocation`;
  test(name, { timeout: 3_600_000 }, async () => {
    assert.ok(await mutate(part, 0, 2000) > 0, "no mutation had any effect");
  });
}
