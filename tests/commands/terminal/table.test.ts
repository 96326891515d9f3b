import assert from "node:assert/strict";
import { test } from "node:test";
import { formatTable } from "../../../commands/terminal/table.ts";

test("text is set left, and numbers and their heading right", () => {
  assert.equal(
    formatTable([["topic", "n", "note"], ["a", 1000, ""], ["longer", 5, "x"]]),
    "topic      n  note\na       1000\nlonger     5  x\n",
  );
});

test("wide characters, accents and escapes keep the columns straight", () => {
  assert.equal(
    formatTable([["日本", "a"], ["e\u0301", "b"], ["\x1b", "c"]]),
    "日本  a\ne\u0301     b\n\\x1b  c\n",
  );
});

test("no rows make no lines", () => {
  assert.equal(formatTable([]), "");
});
