// The few C calls that Bun's `node:fs` lacks. Each is bound at first use, since binding costs time.

type Call = (...args: (number | Uint8Array)[]) => number;

interface Ffi {
  dlopen(
    library: string,
    symbols: Record<string, { args: string[]; returns: string }>,
  ): { symbols: Record<string, Call> };
  read: { i32(pointer: number): number };
}

export const IS_BUN = "Bun" in globalThis;

const LIBRARIES = process.platform === "darwin"
  ? ["libSystem.B.dylib"]
  : ["libc.so.6", `libc.musl-${process.arch === "x64" ? "x86_64" : "aarch64"}.so.1`];

function ffi(): Ffi {
  return process.getBuiltinModule("bun:ffi") as unknown as Ffi;
}

function bind(name: string, args: string[], returns = "i32"): () => Call {
  let call: Call | undefined;
  return () => {
    for (let index = 0; call === undefined; index++) {
      try {
        call = ffi().dlopen(LIBRARIES[index], { [name]: { args, returns } }).symbols[name];
      } catch (error) {
        if (index === LIBRARIES.length - 1) throw error;
      }
    }
    return call;
  };
}

export const flock = bind("flock", ["i32", "i32"]);
export const fcntl = bind("fcntl", ["i32", "i32", "i32"]);
export const poll = bind("poll", ["ptr", "u32", "i32"]);
export const syncFileRange = bind("sync_file_range", ["i32", "i64", "i64", "u32"]);
export const aioFsync = bind("aio_fsync", ["i32", "ptr"]);
export const aioError = bind("aio_error", ["ptr"]);
export const errnoAddress = bind(
  process.platform === "darwin" ? "__error" : "__errno_location",
  [],
  "ptr",
);

/** The errno of the last failed call. `errnoAddress` must have been bound before that call. */
export function errno(): number {
  return ffi().read.i32(errnoAddress()());
}
