import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { readJsonLines } from "../../src/exchange/json/lines.ts";
import { ObjectSyntax } from "../../src/exchange/json/syntax.ts";

async function read(text, pick, options = {}) {
  const bytes = Buffer.from(text);
  async function* chunks() {
    for (let at = 0; at < bytes.length; at += 100_003) yield bytes.subarray(at, at + 100_003);
  }
  const picked = [];
  await readJsonLines(chunks(), { name: "in", ...options }, (line) => picked.push(pick(line)));
  return picked;
}

function isObject(text) {
  try {
    return JSON.parse(text)?.constructor === Object;
  } catch {
    return false;
  }
}

test("the syntax check agrees with JSON.parse, however the bytes arrive", () => {
  const edit = fc.tuple(fc.nat(), fc.nat(2), fc.constantFrom(...'{}[]",:\\u0-.e \t\x01n', ""));
  const property = fc.property(fc.json(), fc.array(edit, { maxLength: 2 }), (value, edits) => {
    let text = `{"a":${value},"\\u00e9":[ 0,-1.5e3 ,{}]}`;
    for (const [place, removed, added] of edits) {
      const at = place % text.length;
      text = text.slice(0, at) + added + text.slice(at + removed);
    }
    const bytes = Buffer.from(text);
    for (const step of [1, bytes.length]) {
      const syntax = new ObjectSyntax();
      for (let end = step; end <= bytes.length; end += step) syntax.check(bytes.subarray(0, end));
      assert.equal(syntax.isComplete, isObject(text), text);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 2000 });
});

test("a long line gives the same values as a short one", async () => {
  const escaped = 'é😀\\ud83d\\ude00\\n\\\\\\"x'.repeat(30_000);
  const nested = `[${'{"n": 1.10},'.repeat(2000)}0]`;
  const blob = Buffer.alloc(30_000, 0xfe);
  const line = `\ufeff{"text":"${escaped}", "nested": ${nested} ,"n":1.10,` +
    `"blob_base64":"${blob.toString("base64")}"}\r\n`;
  const pick = (line) => ["text", "nested", "n", "blob"].map((name) => line.value(name));
  const expected = [JSON.parse(`"${escaped}"`), nested, "1.10", blob].map((v) => Buffer.from(v));
  assert.deepEqual(await read(line + line, pick), [expected, expected]);
  await assert.rejects(read(line.replace("\\ude00", ""), pick), /line 1 .* surrogate/);
});

test("a line that cannot be valid is refused at its first bytes", async () => {
  async function* only(text) {
    yield Buffer.from(text);
    assert.fail("it read on");
  }
  for (
    const [start, filler, problem] of [
      ["[", "1,", /not an array/],
      ["id,name", ",x", /not valid JSON/],
      ['{"a":', "x", /not valid JSON/],
      ["", '{"a":1}\r', /CR/],
      ["", '{"a":1}', /several JSON objects/],
    ]
  ) {
    await assert.rejects(
      readJsonLines(only(start + filler.repeat(5000)), { name: "in" }, () => {}),
      problem,
    );
  }
});

test("long lines that are bad or cut off are skipped and named, if the caller allows it", async () => {
  const long = `{"a":"${"x".repeat(600_000)}`;
  const text = `${long}\n{"n":1}\n${long}"]\n${"y".repeat(200_000)}\n{"n":2}\n${long}\0\0`;
  const told = [];
  const onBadLine = (_, line) => told.push(line);
  const onCutOff = (line) => told.push(`cut ${line}`);
  assert.deepEqual(await read(text, (line) => line.fields.n, { onBadLine, onCutOff }), [1, 2]);
  assert.deepEqual(told, [1, 3, 4, "cut 6"]);
});
