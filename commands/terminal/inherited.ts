// What this process was started with. The runtime changes or hides some of it, so it is read from
// the system, to be obeyed and to be passed on to the commands that we run.
import { IS_BUN, sigaction, signal } from "../../src/io/mod.ts";
import { exactText } from "./escape.ts";

const fs = process.getBuiltinModule("node:fs");

const SIG_DFL = 0;
const SIG_IGN = 1n;
/** Room for a `struct sigaction`, which starts with the handler. */
const SIGACTION_WORDS = 32;

/** The runtime sets PIPE, XFSZ and the signals of a crash before we can see how they were. */
const SIGNALS = [
  "SIGHUP",
  "SIGINT",
  "SIGQUIT",
  "SIGTERM",
  "SIGUSR1",
  "SIGUSR2",
  "SIGALRM",
  "SIGTSTP",
  "SIGTTIN",
  "SIGTTOU",
] as const;

export function signalNumber(name: NodeJS.Signals): number {
  return process.getBuiltinModule("node:os").constants.signals[name];
}

function isIgnoredNow(name: NodeJS.Signals): boolean {
  const action = new BigUint64Array(SIGACTION_WORDS);
  sigaction()(signalNumber(name), null, new Uint8Array(action.buffer));
  return action[0] === SIG_IGN;
}

let ignored: NodeJS.Signals[] | undefined;

/** The signals that our parent had us ignore, as `nohup` does. Call it before catching any. */
export function ignoredSignals(): NodeJS.Signals[] {
  return ignored ??= SIGNALS.filter(isIgnoredNow);
}

/** While SIGCHLD is ignored, the kernel throws away how a child ended. */
export function keepExitStatuses(): void {
  if (isIgnoredNow("SIGCHLD")) signal()(signalNumber("SIGCHLD"), SIG_DFL);
}

/** The words of /proc/self/cmdline or /proc/self/environ, with stray bytes as `exactText` has them. */
export function startingWords(file: "cmdline" | "environ"): string[] {
  return exactText(fs.readFileSync(`/proc/self/${file}`)).split("\0").slice(0, -1);
}

/** A variable with its true bytes: the runtime turns those that are not UTF-8 into U+FFFD. */
export function exactVariable(name: string): string | undefined {
  const value = process.env[name];
  if (!value?.includes("\ufffd") || !fs.existsSync("/proc/self/environ")) return value;
  const word = startingWords("environ").findLast((word) => word.startsWith(`${name}=`));
  return word?.slice(name.length + 1) ?? value;
}

export function exactWorkingDirectory(): string {
  const directory = process.cwd();
  if (!directory.includes("\ufffd") || !fs.existsSync("/proc/self/cwd")) return directory;
  return exactText(fs.readlinkSync("/proc/self/cwd", "buffer"));
}

/**
 * The descriptors above 2 that we were given, as by `7>log`. Bun marks them all to be closed in a
 * child, so they can only be told from our own by calling this before any file is opened.
 */
export function inheritedDescriptors(): number[] {
  if (!IS_BUN || !fs.existsSync("/proc/self/fd")) return [];
  return fs.readdirSync("/proc/self/fd").map(Number).filter((descriptor) => {
    try {
      const belongsToRuntime = /^(anon_inode:|\/proc\/|\/dev\/urandom$)/;
      return descriptor > 2 &&
        !belongsToRuntime.test(fs.readlinkSync(`/proc/self/fd/${descriptor}`));
    } catch {
      // It was the descriptor that listed the directory.
      return false;
    }
  });
}
