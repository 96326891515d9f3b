// What the tests need of a real system: to write a log and be killed, and to read one back.
import assert from "node:assert/strict";
import { type RunOptions, runProgram } from "../../support/cli.ts";

export interface Writer {
  /** Writes the items numbered from `first` to `last`, and waits until they are acknowledged. */
  write(first: number, last: number): Promise<void>;
  kill(): Promise<unknown>;
}

export interface System {
  name: string;
  format: string;
  /** The programs that it takes. */
  needs: string[];
  /** How many items the tests write. */
  items: number;
  /** A new empty data directory. */
  directory(): string;
  start(directory: string): Promise<Writer>;
  /** The log file that holds the items. */
  logFile(directory: string): string;
  /** How many items the system finds when it is started here. Undefined if it does not start. */
  count(directory: string): Promise<number | undefined>;
}

/** The value of item `number`, which a test can find in the log. */
export function valueOf(number: number): string {
  return `value-${String(number).padStart(6, "0")}-${"x".repeat(40)}`;
}

export function numbers(first: number, last: number): number[] {
  return Array.from({ length: last - first + 1 }, (_, index) => first + index);
}

/** Runs a program that must succeed, and gives its stdout. */
export function output(program: string, args: string[], options?: RunOptions): string {
  const { code, stdout, stderr } = runProgram(program, args, options);
  assert.equal(code, 0, `${program} ${args.join(" ")}: ${stderr}`);
  return stdout;
}
