import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import {
  escapeControls,
  escapeJson,
  exactBytes,
  exactText,
} from "../../../commands/terminal/escape.ts";

const awkwardBytes = fc.array(
  fc.constantFrom(
    0,
    0x1b,
    0x41,
    0x80,
    0x9b,
    0xa0,
    0xb2,
    0xbb,
    0xbd,
    0xbf,
    0xc0,
    0xc2,
    0xe0,
    0xed,
    0xef,
    0xf0,
    0xf4,
    0x90,
    0xff,
  ),
).map((bytes) => Buffer.from(bytes));

test("controls, direction marks and stray bytes are spelled out", () => {
  assert.equal(
    escapeControls("a\x1b[2J\r\n\t\x7f\x9b\u202e"),
    "a\\x1b[2J\\r\\n\\t\\x7f\\u009b\\u202e",
  );
  assert.equal(escapeControls(Uint8Array.of(0x61, 0xff, 0xc3, 0xa9, 0xc3)), "a\\xffé\\xc3");
});

test("ordinary text in any script is left alone", () => {
  const text = "naïve 日本語 💀 👩‍👩‍👧 \ufffd C:\\temp";
  assert.equal(escapeControls(text), text);
  assert.equal(escapeControls(Buffer.from(text)), text);
});

test("keeping the layout spares only newlines and tabs", () => {
  assert.equal(escapeControls("a\tb\r\n", true), "a\tb\\r\n");
});

test("any bytes survive the trip through text, and show without a control", () => {
  fc.assert(
    fc.property(awkwardBytes, (bytes) => {
      assert.deepEqual(exactBytes(exactText(bytes)), bytes);
      assert.doesNotMatch(escapeControls(bytes), /[\p{Cc}\p{Cs}]/u);
    }),
    { seed: 1, numRuns: 5000 },
  );
});

test("escaped JSON has the same value", () => {
  const json = escapeJson(JSON.stringify("\x1b\x7f\x9b\u202eé"));
  assert.equal(json, '"\\u001b\\u007f\\u009b\\u202eé"');
});
