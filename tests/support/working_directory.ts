import assert from "node:assert/strict";
import { existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { BUN, runProgram, tempDirectory } from "./cli.ts";

const FILES = {
  "bunfig.toml": 'preload = ["./preload.js"]\n',
  "preload.js": 'process.getBuiltinModule("node:fs").writeFileSync("ran", "");\n',
  ".env": "WALCTL_KEY_FILE=no-such.key\n",
  ".env.local": "WALCTL_KEY_FILE=no-such.key\n",
  "tsconfig.json": '{ "compilerOptions": { "paths": { "*": ["./preload.js"] } } }\n',
  "package.json": '{ "scripts": { "append": "touch ran" } }\n',
};

/** Runs a walctl command in a directory whose files Bun itself would obey. */
export function checkIgnoresWorkingDirectory(walctl: string) {
  const cwd = tempDirectory();
  for (const [name, content] of Object.entries(FILES)) writeFileSync(join(cwd, name), content);
  const { code, stdout, stderr } = runProgram(walctl, ["append", "store", "x"], { cwd });
  assert.deepEqual([code, stdout, stderr], [0, "1\n", ""]);
  assert.equal(runProgram(walctl, ["append", "--help"], { cwd }).code, 0);
  assert.ok(!existsSync(join(cwd, "ran")));

  // Plain Bun shows that the files are live.
  const show = ["--print", "process.env.WALCTL_KEY_FILE"];
  assert.equal(runProgram(BUN, show, { cwd }).stdout, "no-such.key\n");
  assert.ok(existsSync(join(cwd, "ran")));
}
