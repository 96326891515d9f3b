// A store whose segment files have a prefix, through all that makes, copies or replaces segments.
import assert from "node:assert/strict";
import { existsSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { succeed, tempDirectory, test, walctl } from "../../support/cli.ts";

test("segments keep their prefix through rewrites, copies and the loss of the control files", () => {
  const cwd = tempDirectory();
  const run = (line) => succeed(line.split(" "), { cwd });
  const holds = (store, entries) => {
    assert.equal(run(`replay ${store}`).replaceAll("\n", ""), entries);
    run(`verify ${store}`);
    const names = readdirSync(`${cwd}/${store}/wal`);
    assert.deepEqual(names.filter((name) => !name.startsWith("billing@")), []);
  };
  run("create s --prefix billing");
  assert.equal(readFileSync(`${cwd}/s/control`).readUInt32LE(12), 2);
  for (const line of ["append s a b", "rotate s", "append s c d", "erase s 1 -y", "backup s b"]) {
    run(line);
  }
  for (const line of ["append s e", "rotate s", "checkpoint s --archive-dir a"]) run(line);
  assert.equal(run("replay a"), "b\nc\nd\ne\n");
  run("restore b r --archive a");
  run("append r f");
  assert.equal(run("replay r"), "b\nc\nd\ne\nf\n");
  holds("b", "bcd");
  for (const name of ["control", "control.copy"]) rmSync(`${cwd}/r/${name}`);
  for (const line of ["repair r -y", "append r g", "rotate r", "append r h"]) run(line);
  holds("r", "bcdefgh");
});

test("a prefix that is more than a name is refused, and no store is made", () => {
  const store = `${tempDirectory()}/s`;
  for (const prefix of ["", "../x", "a@b", ".hidden", "a\n", "x".repeat(65)]) {
    const { code, stderr } = walctl(["create", store, "--prefix", prefix]);
    assert.deepEqual([code, stderr.includes("--prefix"), existsSync(store)], [2, true, false]);
  }
});
