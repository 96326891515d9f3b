import assert from "node:assert/strict";
import { isUtf8 } from "node:buffer";
import { test } from "node:test";
import fc from "fast-check";
import { EntryJson } from "../../src/exchange/entry_json.ts";

function runOf(items, label = {}) {
  return {
    lsn: 1,
    topic: "default",
    timeUs: Date.UTC(2026, 11, 21, 9) * 1000,
    expiresUs: Infinity,
    count: items.length,
    payload: Buffer.concat(items.flatMap((item) => [Buffer.from(item), Buffer.of(10)])),
    lengths: Buffer.from(Uint16Array.from(items, (item) => Buffer.byteLength(item)).buffer),
    ...label,
  };
}

test("an entry's line has the documented fields in order", () => {
  const json = new EntryJson();
  assert.equal(
    json.lines(runOf(["text"])).toString(),
    '{"lsn":1,"time":"2026-12-21T09:00:00.000000Z","topic":"default","data":"text"}\n',
  );
  const label = { lsn: 2 ** 53 - 1, timeUs: -1, expiresUs: 1_000_001, origin: { principal: "p" } };
  assert.equal(
    json.lines(runOf([Buffer.of(255)], label)).toString(),
    '{"lsn":9007199254740991,"time":"1969-12-31T23:59:59.999999Z","topic":"default",' +
      '"data_base64":"/w==","expires":"1970-01-01T00:00:01.000001Z","principal":"p"}\n',
  );
});

test("any bytes come back from their line, which holds no control character", () => {
  const json = new EntryJson();
  const latin = fc.uint8Array().map((bytes) => Buffer.from(bytes).toString("latin1"));
  const marks = fc.array(fc.integer({ min: 0x2020, max: 0x2070 })).map((codes) =>
    String.fromCharCode(...codes)
  );
  const item = fc.oneof(marks, fc.uint8Array(), fc.string(), fc.string({ unit: "binary" }), latin);
  const property = fc.property(fc.array(item, { minLength: 1 }), (items) => {
    const lines = json.lines(runOf(items, { lsn: 97, topic: "\x9b\x1b\u202e" })).toString().split(
      "\n",
    );
    items.forEach((item, index) => {
      assert.doesNotMatch(lines[index], /[\p{Cc}\u2028-\u202e\u2066-\u2069]/u);
      const { lsn, data, data_base64 } = JSON.parse(lines[index]);
      assert.equal(lsn, 97 + index);
      assert.equal(data !== undefined, isUtf8(Buffer.from(item)));
      const bytes = data === undefined ? Buffer.from(data_base64, "base64") : Buffer.from(data);
      assert.deepEqual(bytes, Buffer.from(item));
    });
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});
