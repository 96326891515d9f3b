// Stores for the tests of the queue, plain and encrypted, and what is needed to look at them.
import { randomBytes } from "node:crypto";
import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { start, succeed, tempDirectory, walctl } from "./cli.ts";

export const KINDS = ["plain", "encrypted"];

/** A new store, and ways to run walctl on it: `run("cursor set", "w", "3")`. */
export function queueStore(kind = "plain", ...settings) {
  const cwd = tempDirectory();
  const path = join(cwd, "store");
  const env = {};
  if (kind === "encrypted") {
    env.WALCTL_KEY_FILE = join(cwd, "key");
    writeFileSync(env.WALCTL_KEY_FILE, randomBytes(32).toString("hex"), { mode: 0o600 });
  }
  const argv = (command, args) => [...command.split(" "), path, ...args];
  succeed(argv("create", settings), { cwd, env });
  return {
    path,
    cwd,
    env,
    run: (command, ...args) => succeed(argv(command, args), { cwd, env }),
    feed: (input, command, ...args) => succeed(argv(command, args), { cwd, env, input }),
    attempt: (command, ...args) => walctl(argv(command, args), { cwd, env }),
    start: (command, ...args) => start(argv(command, args), { cwd, env }),
    cursors: () => jsonLines(succeed(argv("cursor list", ["--json"]), { cwd, env })),
    /** A file that a handler has written, in its working directory. */
    read: (name) => existsSync(join(cwd, name)) ? readFileSync(join(cwd, name), "utf8") : "",
    touch: (name) => writeFileSync(join(cwd, name), ""),
  };
}

export function linesOf(text) {
  return text.split("\n").slice(0, -1);
}

export function jsonLines(text) {
  return linesOf(text).map((line) => JSON.parse(line));
}

/** The numbers from `first` to `last`, a line each. */
export function numbered(first, last) {
  return Array.from({ length: last - first + 1 }, (_, index) => `${first + index}\n`).join("");
}

export function filesOf(path) {
  return readdirSync(path, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile()).map((entry) => join(entry.parentPath, entry.name));
}

/** Files may come and go while it is being measured. */
export function bytesOf(path) {
  const sizeOf = (file) => statSync(file, { throwIfNoEntry: false })?.size ?? 0;
  return filesOf(path).reduce((sum, file) => sum + sizeOf(file), 0);
}
