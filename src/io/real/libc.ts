// The few C calls that the runtimes lack. Each is bound at first use, since binding costs time.
// Bun and Deno can call C by themselves, and Node does it through the package koffi.
import { WalError } from "../../errors.ts";

type Call = (...args: (number | Uint8Array | null)[]) => number;
type CType = "i32" | "u32" | "i64" | "u64" | "ptr" | "void";

interface Loader {
  dlopen(library: string, symbols: object): { symbols: Record<string, Call> };
}

interface BunFfi extends Loader {
  read: { i32(pointer: number): number };
  ptr(bytes: Uint8Array): number;
}

interface DenoFfi extends Loader {
  permissions: { querySync(what: object): { state: string } };
  UnsafePointerView: new (pointer: unknown) => { getInt32(): number };
}

interface Koffi {
  load(library: string): { func(name: string, returns: string, args: string[]): Call };
  errno(): number;
}

export const IS_BUN = "Bun" in globalThis;
export const IS_DENO = "Deno" in globalThis;

const deno = Reflect.get(globalThis, "Deno") as unknown as DenoFfi | undefined;

const LIBRARIES = process.platform === "darwin"
  ? ["libSystem.B.dylib"]
  : ["libc.so.6", `libc.musl-${process.arch === "x64" ? "x86_64" : "aarch64"}.so.1`];

function bunFfi(): BunFfi {
  return process.getBuiltinModule("bun:ffi") as unknown as BunFfi;
}

let loadedKoffi: Koffi | undefined;

/** An optional dependency, which compile.sh leaves out of the binary. */
function koffi(): Koffi {
  try {
    const { createRequire } = process.getBuiltinModule("node:module");
    return loadedKoffi ??= createRequire(import.meta.url)("koffi") as Koffi;
  } catch (cause) {
    const message = "on Node, walctl needs the package koffi for its locks, and cannot load it; " +
      "run `npm install --include=optional koffi`";
    throw new WalError("system", message, { cause });
  }
}

const KOFFI_TYPES = {
  i32: "int32",
  u32: "uint32",
  i64: "int64",
  u64: "uint64",
  ptr: "void *",
  void: "void",
};

/** Whether Deno would put a question to the user, or refuse, if we used this permission. */
export function lacksPermission(name: "ffi" | "sys"): boolean {
  return deno !== undefined && deno.permissions.querySync({ name }).state !== "granted";
}

function load(library: string, name: string, args: CType[], returns: CType): Call {
  if (IS_BUN) return bunFfi().dlopen(library, { [name]: { args, returns } }).symbols[name];
  if (!IS_DENO) {
    return koffi().load(library).func(
      name,
      KOFFI_TYPES[returns],
      args.map((type) => KOFFI_TYPES[type]),
    );
  }
  const parameters = args.map((type) => type === "ptr" ? "buffer" : type);
  const result = returns === "ptr" ? "pointer" : returns;
  return deno!.dlopen(library, { [name]: { parameters, result } }).symbols[name];
}

function bind(name: string, args: CType[], returns: CType = "i32"): () => Call {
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

/** For a Linux call that we can do without. The result gives undefined where it cannot be had. */
function bindIfPossible(name: string, args: CType[]): () => Call | undefined {
  let call: Call | undefined;
  let isUntried = process.platform === "linux";
  return () => {
    if (!isUntried) return call;
    isUntried = false;
    try {
      return call = lacksPermission("ffi") ? undefined : bind(name, args)();
    } catch {
      // The C library is too old for the call, or Node lacks koffi, and then `flock` fails too.
    }
  };
}

export const flock = bind("flock", ["i32", "i32"]);
export const fcntl = bind("fcntl", ["i32", "i32", "i32"]);
export const poll = bind("poll", ["ptr", "u32", "i32"]);
/** It returns a `ssize_t`, and no system writes 2 GiB in one call. */
export const write = bind("write", ["i32", "ptr", "u64"]);
export const syncFileRange = bind("sync_file_range", ["i32", "i64", "i64", "u32"]);
export const aioFsync = bind("aio_fsync", ["i32", "ptr"]);
export const aioError = bind("aio_error", ["ptr"]);
export const tzset = bind("tzset", [], "void");
export const localTime = bind("localtime_r", ["ptr", "ptr"], "void");
export const sigaction = bind("sigaction", ["i32", "ptr", "ptr"]);
export const signal = bind("signal", ["i32", "u64"], "void");
export const posixSpawn = bind("posix_spawn", ["ptr", "ptr", "ptr", "ptr", "ptr", "ptr"]);
export const waitpid = bind("waitpid", ["i32", "ptr", "i32"]);
export const lockRange = bindIfPossible("fcntl", ["i32", "i32", "ptr"]);
export const statx = bindIfPossible("statx", ["i32", "ptr", "i32", "i32", "ptr"]);
export const usleep = bindIfPossible("usleep", ["i32"]);

const errnoAddress = bind(
  process.platform === "darwin" ? "__error" : "__errno_location",
  [],
  "ptr",
);

/** Where the bytes lie in memory. Only Bun can tell. */
export function addressOf(bytes: Uint8Array): number {
  return bunFfi().ptr(bytes);
}

/** A function that gives the errno of the last failed call. Get it first, since that changes errno. */
export function errnoReader(): () => number {
  if (!IS_BUN && !IS_DENO) return koffi().errno;
  const address = errnoAddress()();
  if (IS_BUN) return () => bunFfi().read.i32(address);
  const view = new deno!.UnsafePointerView(address);
  return () => view.getInt32();
}

/** An error such as `node:fs` throws, with the errno's name as its code. */
export function errorOfErrno(errno: number, message: string): Error {
  const code = process.getBuiltinModule("node:util").getSystemErrorName(-errno);
  return Object.assign(new Error(message), { code });
}
