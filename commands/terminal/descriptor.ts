// The standard descriptors, without `process.stdout`: touching that costs start-up time, and makes a
// pipe non-blocking for every process that shares it.
import { IS_BUN } from "../../src/io/mod.ts";

export const STDIN = 0;
export const STDOUT = 1;
export const STDERR = 2;

const O_CLOEXEC = 0o2000000;

const terminals: boolean[] = [];

export function isTerminal(descriptor: number): boolean {
  return terminals[descriptor] ??= askIsTerminal(descriptor);
}

function askIsTerminal(descriptor: number): boolean {
  try {
    // Loading node:tty takes milliseconds, which a pipe or a file need not pay.
    if (!process.getBuiltinModule("node:fs").fstatSync(descriptor).isCharacterDevice()) {
      return false;
    }
  } catch {
    return false;
  }
  return process.getBuiltinModule("node:tty").isatty(descriptor);
}

/** The width of the terminal on stdout or stderr, or 80. */
export function terminalColumns(descriptor: number): number {
  if (!isTerminal(descriptor)) return 80;
  return (descriptor === STDOUT ? process.stdout : process.stderr).columns || 80;
}

const closedAtStart: boolean[] = [];

/**
 * Whether the descriptor was closed when we started, as by `>&-`. The runtime has put /dev/null in
 * its place. Bun marks that one close-on-exec, which no inherited descriptor can be.
 */
export function wasClosedAtStart(descriptor: number): boolean {
  return closedAtStart[descriptor] ??= IS_BUN && isClosedOnExec(descriptor);
}

function isClosedOnExec(descriptor: number): boolean {
  const fs = process.getBuiltinModule("node:fs");
  try {
    if (!fs.fstatSync(descriptor).isCharacterDevice()) return false;
    const [, flags] = /^flags:\s*(\d+)/m.exec(
      fs.readFileSync(`/proc/self/fdinfo/${descriptor}`, "latin1"),
    )!;
    return (parseInt(flags, 8) & O_CLOEXEC) !== 0;
  } catch {
    // Only Linux has that file.
    return false;
  }
}

/**
 * Gives a function that tells whether our terminal was closed in the last second or two. A process
 * that has outlived its terminal for longer was detached from it on purpose, as by `disown`.
 */
export function watchTerminal(): () => boolean {
  const attached = [STDIN, STDOUT, STDERR].filter(askIsTerminal);
  const isClosed = (): boolean => !attached.every(askIsTerminal);
  let closedTicks = 0;
  setInterval(() => isClosed() && closedTicks++, 1000).unref();
  return () => closedTicks < 2 && isClosed();
}
