import assert from "node:assert/strict";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { succeed, tempStore, test, walctl } from "../../support/cli.ts";

test("every message about damage names --from, with a path that can be pasted", () => {
  const store = `${tempStore()} with space`;
  for (const entry of ["first", "second"]) succeed(["append", store, entry]);
  const file = join(store, "wal", readdirSync(join(store, "wal"))[0]);
  writeFileSync(file, readFileSync(file, "latin1").replace("first", "wrong"), "latin1");
  for (const [command, ...flags] of [["replay"], ["verify"], ["repair"], ["repair", "--json"]]) {
    const { code, stdout, stderr } = walctl([command, store, ...flags]);
    assert.notEqual(code, 0);
    assert.match(stdout + stderr, /walctl repair '[^']* with space'.*--from/);
  }
});
