// walctl as PID 1, the first process of a container. The kernel drops every signal that such a
// process does not catch, and a handler cannot run while a command waits in a system call. So PID 1
// only starts the command as its child, passes signals on to it, and collects orphaned processes.
import { addressOf, fcntl, posixSpawn, waitpid } from "../../src/io/mod.ts";
import { isTerminal, STDIN } from "./descriptor.ts";
import { exactBytes } from "./escape.ts";
import { ignoredSignals, inheritedDescriptors, startingWords } from "./inherited.ts";

const F_SETFD = 2;
const WNOHANG = 1;
const ANY_CHILD = -1;
const COLLECT_EVERY_MS = 1000;
const PASSED_ON = ["SIGTERM", "SIGINT", "SIGHUP", "SIGQUIT", "SIGUSR2"] as const;

/** A C array of strings that ends in a null pointer. The strings lie after it in the same buffer. */
function stringArray(words: string[]): Buffer {
  const strings = words.map((word) => exactBytes(`${word}\0`));
  let at = 8 * (words.length + 1);
  const array = Buffer.from(new ArrayBuffer(strings.reduce((sum, { length }) => sum + length, at)));
  strings.forEach((string, index) => {
    array.writeBigUInt64LE(BigInt(addressOf(array) + at), 8 * index);
    at += string.copy(array, at);
  });
  return array;
}

/** The runtime's own `spawn` would change arguments and variables, and reset ignored signals. */
function startCopyOfSelf(): number | undefined {
  if (!process.getBuiltinModule("node:fs").existsSync("/proc/self/cmdline")) return undefined;
  for (const descriptor of inheritedDescriptors()) fcntl()(descriptor, F_SETFD, 0);
  const pid = Buffer.alloc(4);
  const program = Buffer.from(`${process.execPath}\0`);
  const [words, variables] = [startingWords("cmdline"), startingWords("environ")].map(stringArray);
  return posixSpawn()(pid, program, null, null, words, variables) ? undefined : pid.readInt32LE();
}

/** As a shell reports it: 128 plus the number of the signal, if one ended the process. */
function exitCodeOf(status: number): number {
  const signal = status & 0x7f;
  return signal === 0 ? status >> 8 & 0xff : 128 + signal;
}

/** Resolves to the command's exit code, or to nothing if no child could be started. */
export async function runAsInit(): Promise<number | undefined> {
  const { promise: ended, resolve } = Promise.withResolvers<number>();
  const collect = (): void => {
    const status = Buffer.alloc(4);
    for (let pid; (pid = waitpid()(ANY_CHILD, status, WNOHANG)) > 0;) {
      if (pid === child) resolve(exitCodeOf(status.readInt32LE()));
    }
  };
  const passOn = (name: NodeJS.Signals): void => {
    // The keyboard sends these two to the child as well, and a second one would hurry it.
    const isTyped = (name === "SIGINT" || name === "SIGQUIT") && isTerminal(STDIN);
    if (child !== undefined && !isTyped) process.kill(child, name);
  };
  const ignored = ignoredSignals();
  process.on("SIGCHLD", collect);
  for (const name of PASSED_ON) if (!ignored.includes(name)) process.on(name, () => passOn(name));
  const child = startCopyOfSelf();
  if (child === undefined) {
    for (const name of [...PASSED_ON, "SIGCHLD"]) process.removeAllListeners(name);
    return undefined;
  }
  // Catching these any sooner would have kept the child from inheriting that they are ignored.
  for (const name of PASSED_ON) if (ignored.includes(name)) process.on(name, () => passOn(name));
  // The timer also keeps the runtime from leaving for want of work.
  setInterval(collect, COLLECT_EVERY_MS);
  return await ended;
}
