// `append --tee`: copies the input to stdout, each part once it has been acknowledged.
import { type LsnRange, type Store, WalError } from "../../src/mod.ts";
import { lsnRange } from "../../src/text.ts";
import { escapeControls } from "../terminal/escape.ts";
import { stdout } from "../terminal/output.ts";

function print(bytes: Buffer): void {
  stdout.write(stdout.isTerminal ? escapeControls(bytes, true) : bytes);
}

/** Holds the input that has been read and is not yet acknowledged, which is at most one commit's. */
export class Tee {
  private readonly waiting: Buffer[] = [];

  constructor(private readonly delimiter: number) {}

  hold(chunk: Buffer): void {
    this.waiting.push(Buffer.from(chunk));
  }

  /** Prints the next `count` entries as they came. The input's last may lack its delimiter. */
  print(count: number): void {
    const { waiting, delimiter } = this;
    const parts = [];
    while (count > 0 && waiting.length > 0) {
      const chunk = waiting.shift()!;
      let end = 0;
      for (let at; count > 0 && (at = chunk.indexOf(delimiter, end)) >= 0; count--) end = at + 1;
      if (count === 0) waiting.unshift(chunk.subarray(end));
      parts.push(count === 0 ? chunk.subarray(0, end) : chunk);
    }
    // A chunk can end inside a character, which would be shown as stray bytes.
    (stdout.isTerminal ? [Buffer.concat(parts)] : parts).forEach(print);
    stdout.flush();
  }
}

/** For an input that is committed whole, and so may be larger than memory: reads it back. */
export function printStored(
  store: Store,
  { firstLsn, lastLsn }: LsnRange,
  format: "lines" | "null" | "raw",
  inputBytes = Infinity,
): void {
  const range = { from: firstLsn, to: lastLsn, includeExpired: true };
  if (store.firstLsn > firstLsn) {
    const message = `retention has already removed ${lsnRange(firstLsn, store.firstLsn - 1)}, so ` +
      "--tee cannot print the input";
    throw new WalError("limit", message);
  }
  for (const chunk of store.replay({ ...range, format, reuseBuffer: true })) {
    // The store ends the last entry with a delimiter even if the input did not.
    print(chunk.subarray(0, inputBytes));
    inputBytes -= chunk.length;
  }
  stdout.flush();
}
