// Decides whether a command line is about another system's log. For a store of ours this costs one
// look at the disk, and loads nothing.
import type { ForeignFormat } from "../../src/foreign/mod.ts";
import { WalError } from "../../src/mod.ts";
import { say } from "../terminal/output.ts";
import type { Command, Flag, Flags } from "../cli/command.ts";

const fs = process.getBuiltinModule("node:fs");

/** The formats of `walctl/foreign`, which a test compares with this list. */
export const FOREIGN_FORMATS = [
  "sqlite",
  "leveldb",
  "redis",
  "prometheus",
  "etcd",
  "postgresql",
  "waly",
  "sentinel",
];

export const formatFlag: Flag = {
  flags: "--format <NAME>",
  help: "another system's format, for a file too damaged to tell",
  choices: FOREIGN_FORMATS,
};

export const showSecretsFlag: Flag = {
  flags: "--show-secrets",
  help: "for etcd's log: print authentication requests, which may hold passwords",
};

const OWN_FILES = ["control", "control.copy", "archive.json"];
const OWN_NAME = /(^|\/)(\d{10}-\d{16}\.[^/]*|pages\.db[^/]*|archive[^/]*\.json)$/;

const RUNNERS: Record<string, () => Promise<{ run: Command["run"] }>> = {
  inspect: () => import("./inspect.ts"),
  verify: () => import("./verify.ts"),
  replay: () => import("./replay.ts"),
  repair: () => import("./repair.ts"),
  restore: () => import("./restore.ts"),
  append: () => import("./append.ts"),
};

function isOurs(path: string): boolean {
  return path.includes("://") || OWN_NAME.test(path) ||
    OWN_FILES.some((name) => fs.existsSync(`${path}/${name}`));
}

async function isForeign(path: string): Promise<boolean> {
  if (isOurs(path) || !fs.existsSync(path)) return false;
  return (await import("../../src/foreign/mod.ts")).detect(path) !== undefined;
}

/** The first bytes of a regular file, in hex. */
function startOf(path: string): string {
  const [descriptor, bytes] = [fs.openSync(path, "r"), Buffer.alloc(4)];
  try {
    return bytes.toString("hex", 0, fs.readSync(descriptor, bytes, 0, bytes.length, 0));
  } finally {
    fs.closeSync(descriptor);
  }
}

/** The format of what `import` is given, unless that is JSON Lines, which it reads by itself. */
export async function formatToImport(
  path: string,
  given: string | undefined,
): Promise<ForeignFormat | undefined> {
  if (given === "walctl" || given === "waly" || isOurs(path)) return undefined;
  if (given !== undefined && given !== "sentinel") return given as ForeignFormat;
  let start = "";
  try {
    const stat = fs.statSync(path);
    if (!stat.isDirectory() && !(stat.isFile() && (start = startOf(path)))) return undefined;
  } catch {
    // The ordinary import says what is wrong with the file.
    return undefined;
  }
  const isCompressed = /^(1f8b|28b52ffd)/.test(start) && !/\.wal\.\w+$/.test(path);
  if (isCompressed || /^(7b22|efbbbf|fffe|feff)/.test(start)) return undefined;
  const { detect, isJsonLines } = await import("../../src/foreign/mod.ts");
  const format = detect(path);
  return format && !isJsonLines(path) ? format : undefined;
}

/** How to run the command on another system's log, if that is what the line names. */
export async function foreignRunner(
  name: string,
  [path]: string[],
  flags: Flags,
): Promise<Command["run"] | undefined> {
  if (!Object.hasOwn(RUNNERS, name)) return undefined;
  if (flags.format === undefined) {
    // An append changes another system's file only if it names the format.
    if (name === "append" || !await isForeign(path)) {
      const idle = flags.showSecrets
        ? "--show-secrets"
        : name === "repair" && flags.skipDamaged && "--skip-damaged";
      if (idle) say(`walctl: warning: ${idle} has no effect on a walctl store`);
      return undefined;
    }
  } else if (isOurs(path)) {
    throw new WalError(
      "invalid",
      `--format is for another system's log, and ${path} is walctl's own`,
    );
  }
  return (await RUNNERS[name]()).run;
}
