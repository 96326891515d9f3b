// Data on stdout and messages on stderr.
import { hasCode } from "../cli/failures.ts";
import { systemError, writeAll } from "../../src/io/mod.ts";
import { isTerminal, STDERR, STDOUT, wasClosedAtStart } from "./descriptor.ts";
import { escapeControls, escapeJson } from "./escape.ts";
import { withFlags } from "./flag_names.ts";
import { withoutSecrets } from "./secret_words.ts";

const BUFFER_BYTES = 64 * 1024;
/** From this size a write is cheaper than a copy. */
const DIRECT_BYTES = 16 * 1024;
const MOST_BYTES_PER_UNIT = 3;
const CLEAR_LINE = "\r\x1b[K";

/** The reader of stdout has gone, as after `| head`. Left uncaught, it ends a command quietly. */
export class OutputClosed extends Error {
  override readonly name = "OutputClosed";
}

let statusShown = false;

class Output {
  private buffer?: Buffer;
  private length = 0;
  /** After a failed write nothing more is sent, so that the output has no hole in it. */
  failure?: Error;
  /** If this is false, output is dropped after a failure, and the caller looks at `failure`. */
  throwsFailure = true;
  /** Whether it is a failure that stdout was closed at start. If not, the output is dropped. */
  isNeeded = false;

  get isTerminal(): boolean {
    return isTerminal(STDOUT);
  }

  /** Buffers the exact bytes. The caller may reuse `data` when this returns. */
  write(data: string | Uint8Array): void {
    const isText = typeof data === "string";
    if (data.length >= DIRECT_BYTES) {
      this.flush();
      return this.send(isText ? Buffer.from(data) : data);
    }
    if (this.length + data.length * (isText ? MOST_BYTES_PER_UNIT : 1) > BUFFER_BYTES) this.flush();
    const buffer = this.buffer ??= Buffer.allocUnsafe(BUFFER_BYTES);
    if (isText) {
      this.length += buffer.write(data, this.length);
    } else {
      buffer.set(data, this.length);
      this.length += data.length;
    }
  }

  /** The kernel has everything written so far when this returns. */
  flush(): void {
    if (this.failure && this.throwsFailure) throw this.failure;
    if (this.length === 0) return;
    const pending = this.buffer!.subarray(0, this.length);
    this.length = 0;
    this.send(pending);
  }

  private send(bytes: Uint8Array): void {
    if (this.failure) return;
    if (statusShown && this.isTerminal) showStatus("");
    try {
      if (this.isNeeded && wasClosedAtStart(STDOUT)) throw "EBADF";
      writeAll(STDOUT, bytes);
    } catch (error) {
      this.failure = hasCode(error, "EPIPE", "ECONNRESET")
        ? new OutputClosed("standard output was closed")
        : systemError("write to", "standard output", error);
      if (this.throwsFailure) throw this.failure;
    }
  }
}

export const stdout: Output = new Output();

/** One line of JSON. */
export function printJson(value: unknown): void {
  stdout.write(`${escapeJson(JSON.stringify(value))}\n`);
}

function writeToStderr(text: string): void {
  try {
    writeAll(STDERR, Buffer.from(text));
  } catch {
    // There is nowhere left to report this, and a lost message must not stop the work.
  }
}

/** Replaces the passing line at the bottom of the terminal; any other output clears it. */
export function showStatus(line: string): void {
  if (line || statusShown) writeToStderr(CLEAR_LINE + line);
  statusShown = line !== "";
}

/** A line on stderr, after whatever stdout has been given. */
export function say(message: string): void {
  try {
    stdout.flush();
  } catch {
    // The next flush throws it again.
  }
  showStatus("");
  writeToStderr(`${escapeControls(withoutSecrets(withFlags(message), process.argv), true)}\n`);
}

/** For news that a person wants and cron must not mail. */
export function sayOnTerminal(message: string): void {
  if (isTerminal(STDERR)) say(message);
}
