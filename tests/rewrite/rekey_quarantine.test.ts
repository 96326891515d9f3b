import assert from "node:assert/strict";
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { decrypt, rekey, Store } from "../../src/mod.ts";
import { tempStore, test } from "../support/cli.ts";

test("a rekey seals a control file in the quarantine, which the old secret would open", async () => {
  const path = tempStore();
  const [before, after] = [1, 2].map((byte) => ({ key: new Uint8Array(32).fill(byte) }));
  await (await Store.create(path, { secret: before })).close();
  const control = readFileSync(`${path}/control`);
  mkdirSync(`${path}/quarantine`, { recursive: true });
  writeFileSync(`${path}/quarantine/repair-1-control`, control);

  await rekey(path, before, after, { principal: "ada" });
  assert.deepEqual(readdirSync(`${path}/quarantine`), ["repair-1-control.sealed"]);
  await decrypt(path, after, { principal: "ada" });
  assert.deepEqual(readFileSync(`${path}/quarantine/repair-1-control`), control);
});
