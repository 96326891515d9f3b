// Passes on what the commands of jobs write, a whole line at a time, so that jobs which run together
// never share a line.
import { isTerminal, STDERR, STDOUT } from "../terminal/descriptor.ts";
import { showStatus, stdout } from "../terminal/output.ts";
import { writeError } from "../terminal/user_command.ts";

const NEWLINE = 10;
/** A longer line is passed on in parts. */
const LONGEST_LINE_BYTES = 16 * 1024 * 1024;
const KEPT_STDERR_BYTES = 4096;

/** For each descriptor, the job whose last line is not finished. */
const openLines = new Map<number, JobOutput>();

function send(descriptor: number, bytes: Uint8Array): void {
  showStatus("");
  if (descriptor === STDERR) return writeError(bytes);
  stdout.write(bytes);
  stdout.flush();
}

/** Whether a descriptor leads to /dev/null, where lines cannot mix. */
export function isDiscarded(descriptor: number): boolean {
  const { fstatSync, statSync } = process.getBuiltinModule("node:fs");
  const stat = fstatSync(descriptor);
  return stat.isCharacterDevice() && stat.rdev === statSync("/dev/null").rdev;
}

/** Ends a line that a job left open, before something else is written there. */
export function endOpenLine(descriptor: number): void {
  if (openLines.delete(descriptor)) send(descriptor, Buffer.of(NEWLINE));
}

export class JobOutput {
  /** The end of what the command wrote to stderr. */
  stderr: Buffer = Buffer.alloc(0);
  /** Set if its output could not be written, in which case the job must not count as done. */
  failure: unknown;
  private readonly held = { [STDOUT]: [] as Uint8Array[], [STDERR]: [] as Uint8Array[] };
  private readonly heldBytes = { [STDOUT]: 0, [STDERR]: 0 };
  private hasEnded = false;

  readonly add = (descriptor: typeof STDOUT | typeof STDERR, bytes: Uint8Array): void => {
    if (descriptor === STDERR) {
      this.stderr = Buffer.concat([this.stderr, bytes]).subarray(-KEPT_STDERR_BYTES);
    }
    const sendsAll = this.hasEnded || this.heldBytes[descriptor] > LONGEST_LINE_BYTES;
    const end = sendsAll ? bytes.length : bytes.lastIndexOf(NEWLINE) + 1;
    if (end > 0) {
      this.held[descriptor].push(bytes.subarray(0, end));
      this.flush(descriptor);
    }
    if (end === bytes.length) return;
    this.held[descriptor].push(bytes.subarray(end));
    this.heldBytes[descriptor] += bytes.length - end;
  };

  /** Whatever the command left running may still write after this. */
  end(): void {
    this.hasEnded = true;
    this.flush(STDOUT);
    this.flush(STDERR);
  }

  private flush(descriptor: typeof STDOUT | typeof STDERR): void {
    if (this.held[descriptor].length === 0) return;
    const bytes = Buffer.concat(this.held[descriptor].splice(0));
    this.heldBytes[descriptor] = 0;
    try {
      if (openLines.get(descriptor) !== this) endOpenLine(descriptor);
      send(descriptor, bytes);
    } catch (error) {
      this.failure ??= error;
    }
    if (bytes.at(-1) === NEWLINE) openLines.delete(descriptor);
    else openLines.set(descriptor, this);
    // A terminal shows both streams and the live line in one place.
    if (this.hasEnded && isTerminal(descriptor)) endOpenLine(descriptor);
  }
}
