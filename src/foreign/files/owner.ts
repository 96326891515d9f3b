// Whether the system that owns a log is running. A lock file or a pid file outlives a crash and
// proves nothing, so this looks for a lock that is held, or a file that is open for writing.
import { readdirSync, readFileSync, statSync } from "node:fs";
import { isLockedByAnother } from "../../io/mod.ts";
import type { Location } from "../format.ts";

export interface Owner {
  /** Undefined where the kernel does not say who holds a lock. */
  pid?: number;
  file: string;
  evidence: "holds a lock on" | "is writing to" | "is named in";
}

const ACCESS_MODE = 3;

/** Processes come and go, and those of other users are hidden, so every look may fail. */
function attempt<T>(look: () => T): T | undefined {
  try {
    return look();
  } catch {
    return undefined;
  }
}

function identityOf(path: string): string | undefined {
  const stat = attempt(() => statSync(path, { bigint: true }));
  return stat && `${stat.dev}:${stat.ino}`;
}

/** The locks in `/proc/locks` that are held, each with its holder and its file's inode. */
function heldLocks(): { type: string; pid: number; inode: string }[] {
  const text = attempt(() => readFileSync("/proc/locks", "latin1")) ?? "";
  return [...text.matchAll(/^\d+: (\w+) +\w+ +\w+ +(-?\d+) \w+:\w+:(\d+) /gm)]
    .map(([, type, pid, inode]) => ({ type, pid: Number(pid), inode }));
}

/** Closing any descriptor of a file drops this process's POSIX locks on it, so we must open none. */
export function isLockedHere(path: string): boolean {
  const ours = heldLocks().filter(({ type, pid }) => type === "POSIX" && pid === process.pid);
  if (ours.length === 0) return false;
  const inode = identityOf(path)?.split(":")[1];
  return ours.some((lock) => lock.inode === inode);
}

function findWriter(paths: string[]): Owner | undefined {
  const byIdentity = new Map(paths.map((path) => [identityOf(path), path]));
  byIdentity.delete(undefined);
  for (const pid of attempt(() => readdirSync("/proc")) ?? []) {
    if (!/^\d+$/.test(pid)) continue;
    for (const descriptor of attempt(() => readdirSync(`/proc/${pid}/fd`)) ?? []) {
      const file = byIdentity.get(identityOf(`/proc/${pid}/fd/${descriptor}`));
      if (!file) continue;
      const facts = attempt(() => readFileSync(`/proc/${pid}/fdinfo/${descriptor}`, "latin1"));
      const flags = parseInt(/^flags:\s*(\d+)/m.exec(facts ?? "")?.[1] ?? "0", 8);
      if (flags & ACCESS_MODE) return { pid: Number(pid), file, evidence: "is writing to" };
    }
  }
}

/** Where there is no `/proc`, as on macOS, `lsof` knows who has a file open. */
function findWriterByLsof(paths: string[]): Owner | undefined {
  const { spawnSync } = process.getBuiltinModule("node:child_process");
  const { stdout } = spawnSync("lsof", ["-F", "pan", "--", ...paths], { encoding: "utf8" });
  let [pid, writes] = [0, false];
  for (const line of (stdout ?? "").split("\n")) {
    if (line[0] === "p") pid = Number(line.slice(1));
    else if (line[0] === "a") writes = /[wu]/.test(line);
    else if (line[0] === "n" && writes) {
      return { pid, file: line.slice(1), evidence: "is writing to" };
    }
  }
}

function findByPidFile({ path, programs }: NonNullable<Location["pidFile"]>): Owner | undefined {
  const pid = Math.abs(parseInt(attempt(() => readFileSync(path, "latin1")) ?? ""));
  const status = attempt(() => readFileSync(`/proc/${pid}/stat`, "latin1")) ?? "";
  const [, program, state] = /^\d+ \((.*)\) (\w)/s.exec(status) ?? [];
  const isAlive = programs.includes(program) && state !== "Z";
  // The pid file of a copied data directory names a server that works in another one.
  const directory = identityOf(`/proc/${pid}/cwd`);
  const worksHere = directory === undefined ||
    directory === identityOf(path.replace(/[^/]*$/, "."));
  return isAlive && worksHere ? { pid, file: path, evidence: "is named in" } : undefined;
}

export function findOwner({ members, lockFiles, pidFile }: Location): Owner | undefined {
  const paths = [...lockFiles, ...members.map(({ path }) => path).reverse()];
  const owner = (pidFile && findByPidFile(pidFile)) ??
    (process.platform === "linux" ? findWriter(paths) : findWriterByLsof(paths));
  if (owner) return owner;
  // A lock can be felt even where its holder cannot be seen, as in another container.
  const file = paths.find((path) => isLockedHere(path) || isLockedByAnother(path));
  return file === undefined ? undefined : { file, evidence: "holds a lock on" };
}

export function describeOwner({ pid, file, evidence }: Owner): string {
  return `${pid === undefined ? "a process" : `process ${pid}`} ${evidence} ${file}`;
}
