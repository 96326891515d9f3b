import assert from "node:assert/strict";
import { succeed, tempStore, test, walctl } from "../../support/cli.ts";

const PUT = '"op":"put","table":"t","key":"a"';

test("a line that gives a field twice is refused, however it is written", () => {
  const store = tempStore();
  const lines = [
    `{${PUT},"value":"1","key":"b"}`,
    `{ ${PUT} , "value" : {"x":1,"y":[2,"3"]} , "k\\u0065y" : "b" }`,
    `{${PUT},"value":"${"v".repeat(300_000)}","key":"a"}`,
  ];
  for (const input of lines) {
    const { code, stderr } = walctl(["kv", "apply", store], { input });
    assert.equal(code, 2);
    assert.match(stderr, /line 1 .* "key" is given twice; nothing was applied/);
  }
  const imported = walctl(["import", store], { input: '{"type":"entry","data":"a","data":"b"}' });
  assert.equal(imported.code, 2);
  assert.match(imported.stderr, /"data" is given twice/);
  assert.equal(succeed(["kv", "scan", store, "t"]) + succeed(["replay", store]), "");
});

test("a repeat inside a value is stored as it was written", () => {
  const store = tempStore();
  const value = '{"key":1,"key":"a,"}';
  succeed(["kv", "apply", store], { input: `{${PUT},"value":${value}}` });
  assert.equal(succeed(["kv", "get", store, "t", "a"]), value);
});
