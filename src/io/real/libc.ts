// The few C calls that the runtimes lack. Each is bound at first use, since binding costs time.

type Call = (...args: (number | Uint8Array | null)[]) => number;

interface Ffi {
  dlopen(
    library: string,
    symbols: Record<string, { args: string[]; returns: string }>,
  ): { symbols: Record<string, Call> };
  read: { i32(pointer: number): number };
  ptr(bytes: Uint8Array): number;
}

interface DenoFfi {
  dlopen(library: string, symbols: object): { symbols: Record<string, Call> };
}

export const IS_BUN = "Bun" in globalThis;

const LIBRARIES = process.platform === "darwin"
  ? ["libSystem.B.dylib"]
  : ["libc.so.6", `libc.musl-${process.arch === "x64" ? "x86_64" : "aarch64"}.so.1`];

function ffi(): Ffi {
  return process.getBuiltinModule("bun:ffi") as unknown as Ffi;
}

function load(library: string, name: string, args: string[], returns: string): Call {
  if (IS_BUN) return ffi().dlopen(library, { [name]: { args, returns } }).symbols[name];
  const deno = Reflect.get(globalThis, "Deno") as unknown as DenoFfi;
  const parameters = args.map((type) => type === "ptr" ? "buffer" : type);
  const result = returns === "ptr" ? "pointer" : returns;
  return deno.dlopen(library, { [name]: { parameters, result } }).symbols[name];
}

function bind(name: string, args: string[], returns = "i32"): () => Call {
  let call: Call | undefined;
  return () => {
    for (let index = 0; call === undefined; index++) {
      try {
        call = load(LIBRARIES[index], name, args, returns);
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
export const tzset = bind("tzset", [], "void");
export const localTime = bind("localtime_r", ["ptr", "ptr"], "void");
export const sigaction = bind("sigaction", ["i32", "ptr", "ptr"]);
export const signal = bind("signal", ["i32", "u64"], "void");
export const posixSpawn = bind("posix_spawn", ["ptr", "ptr", "ptr", "ptr", "ptr", "ptr"]);
export const waitpid = bind("waitpid", ["i32", "ptr", "i32"]);
export const errnoAddress = bind(
  process.platform === "darwin" ? "__error" : "__errno_location",
  [],
  "ptr",
);

/** Where the bytes lie in memory. Only Bun can tell. */
export function addressOf(bytes: Uint8Array): number {
  return ffi().ptr(bytes);
}

/** The errno of the last failed call. `errnoAddress` must have been bound before that call. */
export function errno(): number {
  return ffi().read.i32(errnoAddress()());
}
