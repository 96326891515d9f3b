import assert from "node:assert/strict";
import { test } from "node:test";
import { crc32 } from "../../src/io/checksum.ts";
import { findFlippedBit, mistakenOnceIn } from "../../src/io/flipped_bit.ts";

const data = Buffer.from(Array.from({ length: 300 }, (_, index) => index * 37));
const sum = crc32(data);

test("every single flipped bit of the data is found", () => {
  for (let byte = 0; byte < data.length; byte++) {
    for (let bit = 0; bit < 8; bit++) {
      const hit = Buffer.from(data);
      hit[byte] ^= 1 << bit;
      assert.deepEqual(findFlippedBit(sum, crc32(hit), hit.length), { place: "data", byte, bit });
    }
  }
});

test("every single flipped bit of the stored sum is found", () => {
  for (let at = 0; at < 32; at++) {
    const found = findFlippedBit((sum ^ (1 << at)) >>> 0, sum, data.length);
    assert.deepEqual(found, { place: "sum", byte: at >> 3, bit: at & 7 });
  }
});

test("sound data and two flipped bits give no bit", () => {
  assert.equal(findFlippedBit(sum, sum, data.length), undefined);
  for (let byte = 1; byte < data.length; byte++) {
    const hit = Buffer.from(data);
    hit[0] ^= 4;
    hit[byte] ^= 16;
    assert.equal(findFlippedBit(sum, crc32(hit), hit.length), undefined);
  }
});

test("the odds of a mistake grow with the length", () => {
  assert.equal(mistakenOnceIn(32 * 1024), 16382);
});
