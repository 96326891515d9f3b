import assert from "node:assert/strict";
import { test } from "node:test";
import { mutate } from "./exercise.ts";
import { MUTATORS } from "./mutators.ts";

const SEEDS = 50;

for (const part of Object.keys(MUTATORS)) {
  const name = `mutated ${part} with good checksums cause no crash, hang or large allocation`;
  test(name, { timeout: 120_000 }, async () => {
    assert.ok(await mutate(part, 0, SEEDS) > 0, "no mutation had any effect");
  });
}
