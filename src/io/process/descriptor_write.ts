// Writing to an inherited descriptor, which another process may have made non-blocking.
import { hasCode } from "../../errors.ts";
import { errnoReader, errorOfErrno, IS_DENO, poll, write } from "../real/libc.ts";

const POLLOUT = 4;
const POLL_TIMEOUT_MS = 1000;

/** One `write` call: the count of bytes taken, or an error with an errno name as its code. */
type Write = (descriptor: number, bytes: Uint8Array) => number;

/** Deno's own calls throw EAGAIN after writing part of a buffer, without saying how much. */
function writeWithLibc(): Write {
  const [call, errno] = [write(), errnoReader()];
  return (descriptor, bytes) => {
    const count = call(descriptor, bytes, Math.min(bytes.length, 2 ** 30));
    if (count < 0) throw errorOfErrno(errno(), "the write failed");
    return count;
  };
}

let writeOnce: Write | undefined;

/** Blocks until every byte is written. */
export function writeAll(descriptor: number, bytes: Uint8Array): void {
  writeOnce ??= IS_DENO ? writeWithLibc() : process.getBuiltinModule("node:fs").writeSync;
  for (let done = 0; done < bytes.length;) {
    try {
      done += writeOnce(descriptor, done === 0 ? bytes : bytes.subarray(done));
    } catch (error) {
      if (!hasCode(error, "EAGAIN", "EINTR")) throw error;
      poll()(new Uint8Array(Int32Array.of(descriptor, POLLOUT).buffer), 1, POLL_TIMEOUT_MS);
    }
  }
}
