// Writing to an inherited descriptor, which another process may have made non-blocking.
import { hasCode } from "../../errors.ts";
import { IS_BUN, poll } from "../real/libc.ts";

const POLLOUT = 4;
const POLL_TIMEOUT_MS = 1000;

interface Writer {
  /** One `write` call: the count of bytes taken, or an error with an errno name as its code. */
  write(descriptor: number, bytes: Uint8Array): number;
  poll(request: Uint8Array, count: number, timeoutMs: number): unknown;
}

interface DenoFfi {
  dlopen(library: string, symbols: object): {
    symbols: Record<string, (...args: unknown[]) => unknown>;
  };
  UnsafePointerView: new (pointer: unknown) => { getInt32(): number };
}

function bunWriter(): Writer {
  return {
    write: process.getBuiltinModule("node:fs").writeSync,
    poll: (request, count, timeoutMs) => poll()(request, count, timeoutMs),
  };
}

/** Deno's own calls throw EAGAIN after writing part of a buffer, without saying how much. */
function denoWriter(): Writer {
  const deno = Reflect.get(globalThis, "Deno") as unknown as DenoFfi;
  const isMac = process.platform === "darwin";
  const { symbols } = deno.dlopen(isMac ? "libSystem.B.dylib" : "libc.so.6", {
    write: { parameters: ["i32", "buffer", "usize"], result: "isize" },
    poll: { parameters: ["buffer", "u32", "i32"], result: "i32" },
    errno: { name: isMac ? "__error" : "__errno_location", parameters: [], result: "pointer" },
  });
  const errno = new deno.UnsafePointerView(symbols.errno());
  function write(descriptor: number, bytes: Uint8Array): number {
    const count = symbols.write(descriptor, bytes, BigInt(bytes.length)) as bigint;
    if (count >= 0) return Number(count);
    const number = errno.getInt32();
    const code = process.getBuiltinModule("node:util").getSystemErrorName(-number);
    throw Object.assign(new Error("the write failed"), { code });
  }
  return { write, poll: symbols.poll };
}

let writer: Writer | undefined;

/** Blocks until every byte is written. */
export function writeAll(descriptor: number, bytes: Uint8Array): void {
  writer ??= IS_BUN ? bunWriter() : denoWriter();
  for (let done = 0; done < bytes.length;) {
    try {
      done += writer.write(descriptor, done === 0 ? bytes : bytes.subarray(done));
    } catch (error) {
      if (!hasCode(error, "EAGAIN", "EINTR")) throw error;
      writer.poll(new Uint8Array(Int32Array.of(descriptor, POLLOUT).buffer), 1, POLL_TIMEOUT_MS);
    }
  }
}
