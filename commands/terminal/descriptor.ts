// The standard descriptors, without `process.stdout`: touching that costs start-up time, and makes a
// pipe non-blocking for every process that shares it.

export const STDIN = 0;
export const STDOUT = 1;
export const STDERR = 2;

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
