// Tells whether a path still names the file that was opened through it.
import { hasCode, systemError } from "../../errors.ts";
import { statx } from "./libc.ts";

const fs = process.getBuiltinModule("node:fs");

const AT_FDCWD = -100;
const STATX_INO = 0x100;
/** Where `struct statx` has the inode number and the device, in 32-bit words of which each has two. */
const INODE = 8;
const DEVICE = 34;
/** A short command is over before binding `statx` would have paid. */
const CHECKS_BEFORE_BINDING = 16;

const answer = new Uint8Array(256);
const words = new Uint32Array(answer.buffer);

export function identify(path: string): string | undefined {
  try {
    const found = fs.statSync(path, { bigint: true, throwIfNoEntry: false });
    return found && `${found.dev}:${found.ino}`;
  } catch (error) {
    if (hasCode(error, "ENOTDIR", "ESTALE")) return undefined;
    throw systemError("examine", path, error);
  }
}

export function identifyOpen(fd: number): string {
  const { dev, ino } = fs.fstatSync(fd, { bigint: true });
  return `${dev}:${ino}`;
}

/**
 * Once anyone has asked for a file's times, Linux stores the time of the next write exactly, which
 * makes the next sync a third slower. So a check that is made often asks for the inode number alone.
 */
export class PathCheck {
  private identity: string | undefined;
  private checks = 0;
  private heldAtMs = -Infinity;
  private cPath: Buffer | undefined;
  /** What `statx` said when the path was last shown to name the open file. */
  private known: number[] | undefined;

  constructor(private readonly path: string, private readonly identifyOwn: () => string) {}

  holds(maxAgeMs = 0): boolean {
    const nowMs = performance.now();
    if (nowMs - this.heldAtMs < maxAgeMs) return true;
    const holds = this.look();
    this.heldAtMs = holds ? nowMs : -Infinity;
    return holds;
  }

  private look(): boolean {
    const call = ++this.checks > CHECKS_BEFORE_BINDING ? statx() : undefined;
    const answered =
      call?.(AT_FDCWD, this.cPath ??= Buffer.from(`${this.path}\0`), 0, STATX_INO, answer) === 0;
    if (answered && this.isKnown()) return true;
    if (identify(this.path) !== (this.identity ??= this.identifyOwn())) return false;
    const inode = BigInt(words[INODE]) | BigInt(words[INODE + 1]) << 32n;
    if (answered && this.identity.endsWith(`:${inode}`)) {
      this.known = [words[INODE], words[INODE + 1], words[DEVICE], words[DEVICE + 1]];
    }
    return true;
  }

  private isKnown(): boolean {
    const { known } = this;
    return known !== undefined && known[0] === words[INODE] && known[1] === words[INODE + 1] &&
      known[2] === words[DEVICE] && known[3] === words[DEVICE + 1];
  }
}
