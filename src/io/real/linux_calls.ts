// The Linux calls that both runtimes lack. Deno makes them only under `--allow-ffi`.
import { IS_BUN } from "./libc.ts";

type Call = (...args: (number | Uint8Array)[]) => number;
type Parameter = "i32" | "buffer";

interface Library {
  symbols: Record<string, Call>;
}

interface DenoFfi {
  dlopen(library: string, symbols: object): Library;
  permissions: { querySync(what: object): { state: string } };
}

const MUSL = `libc.musl-${process.arch === "x64" ? "x86_64" : "aarch64"}.so.1`;

function load(library: string, name: string, parameters: Parameter[]): Call | undefined {
  if (IS_BUN) {
    const ffi = process.getBuiltinModule("bun:ffi") as unknown as Pick<DenoFfi, "dlopen">;
    const args = parameters.map((type) => type === "buffer" ? "ptr" : type);
    return ffi.dlopen(library, { [name]: { args, returns: "i32" } }).symbols[name];
  }
  const { Deno } = globalThis as unknown as { Deno: DenoFfi };
  // Asking first keeps Deno from putting a question to the user.
  if (Deno.permissions.querySync({ name: "ffi" }).state !== "granted") return undefined;
  return Deno.dlopen(library, { [name]: { parameters, result: "i32" } }).symbols[name];
}

/** Binds at first use. The result gives undefined where the call cannot be had. */
function optional(name: string, ...parameters: Parameter[]): () => Call | undefined {
  let call: Call | undefined;
  const untried = process.platform === "linux" ? [MUSL, "libc.so.6"] : [];
  return () => {
    while (!call && untried.length > 0) {
      try {
        call = load(untried.pop()!, name, parameters);
      } catch {
        // This system has the other C library, or one too old for the call.
      }
    }
    return call;
  };
}

export const lockRange = optional("fcntl", "i32", "i32", "buffer");
export const statx = optional("statx", "i32", "buffer", "i32", "i32", "buffer");
export const usleep = optional("usleep", "i32");
