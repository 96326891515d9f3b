import assert from "node:assert/strict";
import { test } from "../support/cli.ts";
import { fixtureNames } from "./fixtures.ts";
import { flipBits, hasChecksums, mutateLogs } from "./harm.ts";

for (const name of fixtureNames()) {
  const rounds = name.startsWith("postgresql") ? 4 : 12;
  test(`any bytes in a log of ${name} get an answer, and no record is made up`, () =>
    mutateLogs(name, 1, rounds));
  if (!hasChecksums(name)) continue;
  test(`a flipped bit in a log of ${name} is corrected`, async () => {
    assert.ok((await flipBits(name, 1, rounds)).corrected > rounds / 2);
  });
}
