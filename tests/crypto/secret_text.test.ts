import assert from "node:assert/strict";
import { test } from "node:test";
import { parseKey, parsePassphrase } from "../../src/crypto/secret_text.ts";

/** The ways in which editors and shells save one line of text. */
function savedForms(line: string): Buffer[] {
  return ["", "\n", "\r\n", "\n\n"].flatMap((end) =>
    ["", "\ufeff"].flatMap((mark) => {
      const text = mark + line + end;
      return [
        Buffer.from(text),
        Buffer.from(text, "utf16le"),
        Buffer.from(text, "utf16le").swap16(),
      ];
    })
  );
}

test("a key reads the same as hex or base64, however the file was saved", () => {
  const key = Buffer.from(Array.from({ length: 32 }, (_, index) => 255 - index * 3));
  const hex = key.toString("hex");
  const wrapped = `${hex.slice(0, 60)}\n${hex.slice(60)}`;
  const lines = [
    hex,
    hex.toUpperCase(),
    wrapped,
    key.toString("base64"),
    key.toString("base64url"),
  ];
  for (const bytes of lines.flatMap(savedForms)) assert.ok(key.equals(parseKey(bytes, "f")));
});

test("a raw key is kept whole, even if it starts like a mark or ends like a line", () => {
  const middle = "k".repeat(27);
  for (const raw of [`\xef\xbb\xbf${middle}\r\n`, `\xff\xfe\0${middle}\0\r`, ` \n ${middle}  `]) {
    for (const saved of [raw, `${raw}\n`, `${raw}\r\n`, `\xef\xbb\xbf${raw}\n`]) {
      const key = parseKey(Buffer.from(saved, "latin1"), "f");
      assert.equal(Buffer.from(key).toString("latin1"), raw);
    }
  }
});

test("what is not a key is refused without being quoted", () => {
  for (const text of ["", "hunter2\n", "ab".repeat(31), "ab".repeat(33), "hunter2!".repeat(8)]) {
    assert.throws(() => parseKey(Buffer.from(text), "f"), { kind: "key" });
    assert.throws(
      () => parseKey(Buffer.from(text), "f"),
      (error) => !/hunter|abab/.test(`${error}`),
    );
  }
});

test("a passphrase keeps its spaces and accents, however the file was saved", () => {
  const line = " corrèct horse 🐴 ";
  for (const bytes of savedForms(line)) assert.equal(parsePassphrase(bytes, "f"), line);
  assert.equal(parsePassphrase(Buffer.from(` \t\r\n${line}\r\n  \r\n`), "f"), line);
});

test("an empty, two-line, oversized or undecodable passphrase file is refused", () => {
  for (const text of ["", "\r\n", "one\ntwo\n", "caf\xe9\n", "x".repeat(4097)]) {
    assert.throws(() => parsePassphrase(Buffer.from(text, "latin1"), "f"), { kind: "key" });
  }
});
