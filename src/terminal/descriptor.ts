// The standard descriptors, without `process.stdout`: touching that costs start-up time, and makes a
// pipe non-blocking for every process that shares it.
import { hasCode } from "../errors.ts";
import { IS_BUN, poll } from "../io/libc.ts";

export const STDIN = 0;
export const STDOUT = 1;
export const STDERR = 2;

const POLLOUT = 4;
const POLL_TIMEOUT_MS = 1000;
const PAUSE_MS = 0.2;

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

function waitUntilWritable(descriptor: number): void {
  if (IS_BUN) {
    poll()(new Uint8Array(Int32Array.of(descriptor, POLLOUT).buffer), 1, POLL_TIMEOUT_MS);
  } else {
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, PAUSE_MS);
  }
}

/** Writes every byte, even to a descriptor that another process has made non-blocking. */
export function writeAll(descriptor: number, bytes: Uint8Array): void {
  const { writeSync } = process.getBuiltinModule("node:fs");
  for (let done = 0; done < bytes.length;) {
    try {
      done += writeSync(descriptor, bytes, done, bytes.length - done);
    } catch (error) {
      if (!hasCode(error, "EAGAIN", "EINTR")) throw error;
      waitUntilWritable(descriptor);
    }
  }
}
