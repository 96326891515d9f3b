// `append` at the end of a pipeline: passing its input on, and being interrupted.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { start, succeed, tempStore, test, walctl } from "../../support/cli.ts";

test("--tee prints exactly its input, and each line only once it can be read", async () => {
  const store = tempStore();
  const input = `one\n\n${"x".repeat(300_000)}\ntwo\0last`;
  for (const flags of [[], ["-0"], ["--raw"], ["--atomic"]]) {
    assert.ok(succeed(["append", store, "--tee", ...flags], { input }) === input, flags.join());
  }
  assert.equal(succeed(["append", store, "--tee", "a", "b"]), "a\nb\n");
  const writer = start(["append", store, "--tee"]);
  writer.write("whole\nhal");
  assert.equal(await writer.waitForOutput("whole\n"), "whole\n");
  assert.equal(succeed(["replay", store, "-n", "1"]), "whole\n");
  assert.equal((await writer.end()).stdout, "whole\nhal");
  const refused = walctl(["append", store, "--tee", "--if-last", "1"], { input: "no\n" });
  assert.deepEqual([refused.code, refused.stdout], [1, ""]);
});

test("--no-create appends only to a store that is there", () => {
  const store = tempStore();
  assert.equal(walctl(["append", store, "a", "--no-create"]).code, 2);
  assert.ok(!existsSync(store));
  succeed(["create", store]);
  assert.equal(succeed(["append", store, "a", "--no-create"]), "1\n");
});

for (const [signal, closes] of [["SIGINT", true], ["SIGTERM", false]]) {
  test(`after ${signal} the last lines are kept, if the pipe ${closes ? "closes" : "stays open"}`, async () => {
    const store = tempStore();
    const writer = start(["append", store, "--tee"]);
    writer.write("running\n");
    await writer.waitForOutput("running\n");
    writer.signal(signal);
    writer.write(closes ? "goodbye\n" : "goodbye\nhalf a li");
    assert.equal((await (closes ? writer.end() : writer.exited)).signal, signal);
    assert.equal(succeed(["replay", store]), "running\ngoodbye\n");
  });
}
