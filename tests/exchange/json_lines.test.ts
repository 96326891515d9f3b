import assert from "node:assert/strict";
import { test } from "node:test";
import { gzipSync, zstdCompressSync } from "node:zlib";
import { readJsonLines } from "../../src/exchange/json/lines.ts";

/** Reuses one buffer, as the real reader of input does. */
async function* chunked(bytes, size) {
  const buffer = Buffer.alloc(size);
  for (let at = 0; at < bytes.length; at += size) {
    yield buffer.subarray(0, bytes.copy(buffer, 0, at, at + size));
  }
}

async function read(input, { size = 7, pick = (line) => line.fields, ...options } = {}) {
  const lines = [];
  const chunks = chunked(Buffer.from(input), size);
  await readJsonLines(chunks, { name: "in", ...options }, (line) => lines.push(pick(line)));
  return lines;
}

const OBJECTS = [{ a: "é😀" }, { b: [1, 2] }, { c: "x\ny" }];
const TEXT = OBJECTS.map((object) => `${JSON.stringify(object)}\n`).join("");
const utf16 = (text) => Buffer.from(text, "utf16le");
const twice = (pack) => Buffer.concat([pack(TEXT.slice(0, 15)), pack(TEXT.slice(15))]);

for (
  const [form, bytes] of Object.entries({
    "plain text": TEXT,
    "no last newline": TEXT.trimEnd(),
    "a byte order mark on every line": TEXT.replaceAll("{", "\ufeff{"),
    "CRLF and blank lines": `\r\n${TEXT.replaceAll("\n", "\r\n \t\r\n")}`,
    "UTF-16LE": utf16(`\ufeff${TEXT}`),
    "UTF-16BE": utf16(`\ufeff${TEXT}`).swap16(),
    "UTF-16LE without a mark": utf16(TEXT),
    "UTF-16BE without a mark": utf16(TEXT).swap16(),
    "gzip": gzipSync(TEXT),
    "gzip in two members": twice(gzipSync),
    "zstd": zstdCompressSync(TEXT),
    "zstd in two frames": twice(zstdCompressSync),
    "UTF-16 inside gzip": gzipSync(utf16(`\ufeff${TEXT}`)),
  })
) {
  test(`JSON lines are read from ${form}, however it is cut into chunks`, async () => {
    for (const size of [1, 3, 7, 4096]) assert.deepEqual(await read(bytes, { size }), OBJECTS);
  });
}

test("compressed input that is cut short or followed by rubbish is refused", async () => {
  for (const packed of [gzipSync(TEXT), zstdCompressSync(TEXT), twice(zstdCompressSync)]) {
    for (const cut of [1, 5, 12]) {
      await assert.rejects(read(packed.subarray(0, -cut), { onCutOff() {} }), /cut short; check/);
    }
    for (const size of [7, packed.length, 4096]) {
      for (const rubbish of [TEXT, `\0${TEXT}`]) {
        const input = Buffer.concat([packed, Buffer.from(rubbish)]);
        await assert.rejects(read(input, { size }), /damaged or cut short/);
      }
    }
  }
});

test("a bad line is named, with blank lines counted", async () => {
  for (
    const [line, problem] of [
      ["nonsense", /"nonsense" is not valid JSON/],
      ['[{"a":1}]', /not an array/],
      ["12", /not 12/],
      ["{", /jq -c/],
      ['{"a":1}{"a":2}', /several JSON objects/],
      ['{"a":"b', /cut short/],
      ['{"a":"caf\xe9"}', /not valid UTF-8/],
    ]
  ) {
    for (const size of [2, 4096]) {
      const input = Buffer.from(`{}\n\n{}\n${line}\n{}\n`, "latin1");
      await assert.rejects(read(input, { size }), /line 4 of in: /);
      await assert.rejects(read(input, { size }), problem);
    }
  }
  await assert.rejects(read(utf16('{}\n{"a":"\ud800"}\n')), /line 2 of in/);
});

test("a last line cut at any byte is reported and skipped, if the caller allows it", async () => {
  const last = Buffer.from('{"a":"é\\"}","b":[1,{"c":2}]}');
  for (let length = 1; length < last.length; length++) {
    for (const zeros of [0, 9]) {
      const input = Buffer.concat([
        Buffer.from(TEXT),
        last.subarray(0, length),
        Buffer.alloc(zeros),
      ]);
      const cut = [];
      assert.deepEqual(await read(input, { onCutOff: (line) => cut.push(line) }), OBJECTS);
      assert.deepEqual(cut, [4]);
      await assert.rejects(read(input), /line 4/);
    }
  }
  await assert.rejects(read(`${TEXT}{"a":oops}`, { onCutOff() {} }), /line 4/);
});

test("a line over the limit is refused before it ends", async () => {
  async function* endless() {
    for (;;) yield Buffer.from("xxxxxxxx");
  }
  const reading = readJsonLines(endless(), { name: "in", maxLineBytes: 100 }, () => {});
  await assert.rejects(reading, { kind: "limit" });
});

test("a value that is not a string keeps its text and every digit", async () => {
  const pick = (line) => line.value("v");
  for (const source of ["12345678901234567890.10", '{"v": [1e400, "}\\\\"]}', "null", "-0"]) {
    const line = `{"a":"\\",\\"v\\":1","u":0,"w":{"v":2}, "\\u0076" : ${source} ,"z":"v"}`;
    assert.deepEqual(await read(line, { pick }), [source]);
  }
});

test("a base64 twin gives bytes, and one that is not base64 is refused", async () => {
  const pick = (line) => line.bytes("k", 4);
  assert.deepEqual(await read('{"k_base64":"/wA="}', { pick }), [Buffer.of(255, 0)]);
  for (
    const [line, problem] of [
      ['{"k_base64":"a b!"}', /"k_base64" must be base64/],
      ['{"k_base64":"QQ==QQ=="}', /must be base64/],
      ['{"k":"a","k_base64":"QQ=="}', /not both/],
      ['{"k":5}', /"k" must be a string, not 5/],
      ["{}", /"k" is missing/],
      ['{"k":"\\ud800"}', /surrogate/],
      ['{"k":"ééé"}', /over the limit/],
    ]
  ) await assert.rejects(read(line, { pick }), problem);
});
