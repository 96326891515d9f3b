import assert from "node:assert/strict";
import { test } from "node:test";
import { withFlags } from "../../../commands/terminal/flag_names.ts";

test("an option in a message becomes its flag, with its value", () => {
  assert.equal(withFlags("wait longer with `{ waitMs }`"), "wait longer with --wait");
  assert.equal(withFlags("use `{ to: 5, rebuildTables: true }`."), "use --to 5 --rebuild-tables.");
  assert.equal(withFlags("give `{ consent }` or `{ maxLoss }`"), "give --yes or --max-loss");
});

test("other braces are left alone", () => {
  const message = 'the line {"a": 1} and `{"b": 2}` and { secret: { passphrase } }';
  assert.equal(withFlags(message), message);
});
