// An input that has all arrived before `append` starts is taken in one write.
import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { succeed, tempDirectory, tempStore, test } from "../../support/cli.ts";

test("append keeps every line of an input, just under or just over the short size", () => {
  const file = `${tempDirectory()}/input`;
  for (const bytes of [1, 100, 65_535, 65_536, 65_537]) {
    const input = `${"x".repeat(99)}\n`.repeat(700).slice(0, bytes);
    const lines = input.endsWith("\n") ? input : `${input}\n`;
    const store = tempStore();
    writeFileSync(file, input);
    assert.ok(succeed(["append", store, "--tee"], { input }) === input, `${bytes} piped`);
    succeed(["append", store, "--input", file]);
    assert.ok(succeed(["replay", store]) === lines + lines, `${bytes} replayed`);
  }
});
