// The log lines that the cases share.
import { appendFileSync, existsSync } from "node:fs";
import { join } from "node:path";
import { type Bench, outputOf, WALCTL } from "./harness.ts";

/** With its newline. */
export const LINE_BYTES = 90;

const LEVELS = ["INFO", "INFO", "INFO", "WARN"];
const LINES_PER_WRITE = 100_000;

function line(number: number): string {
  const noise = Math.imul(number + 1, 0x9e3779b1) >>> 0;
  const time = new Date(1_766_307_600_000 + number * 7).toISOString();
  const request = noise.toString(16).padStart(8, "0");
  const text =
    `${time} ${LEVELS[noise % 4]} request=${request} n=${number} took=${noise % 997}ms ` +
    `path=/api/v1/users/${noise}/orders/${number}`;
  return `${text.slice(0, LINE_BYTES - 1)}\n`;
}

/** A file of `count` different lines, the same on every run. */
export function linesFile(bench: Bench, count: number): string {
  const file = join(bench.sharedDirectory, `lines-${count}.txt`);
  if (existsSync(file)) return file;
  for (let first = 0; first < count; first += LINES_PER_WRITE) {
    const length = Math.min(LINES_PER_WRITE, count - first);
    appendFileSync(file, Array.from({ length }, (_, index) => line(first + index)).join(""));
  }
  return file;
}

/** Appends lines until the store holds 1 GB, and gives their count. */
export function fillToGigabyte(bench: Bench, store: string): number {
  const batch = 1_000_000;
  const batches = Math.ceil(1e9 / (batch * LINE_BYTES));
  for (let done = 0; done < batches; done++) {
    outputOf([WALCTL, "append", store], linesFile(bench, batch));
  }
  return batches * batch;
}

export function checkSameFile(actual: string, expected: string): void {
  outputOf(["cmp", actual, expected]);
}

/** Checks that a command prints exactly the content of `expected`. */
export function checkPrints(command: string[], expected: string): void {
  outputOf(["bash", "-o", "pipefail", "-c", '"$@" | cmp - "$0"', expected, ...command]);
}
