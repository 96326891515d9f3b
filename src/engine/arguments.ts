// A call may do its work long after it was made. These functions fix its arguments at the moment
// of the call, so that the caller can reuse an object or change directory straight afterwards.
import { isUrl, type OperationContext, type Settings } from "../log/mod.ts";
import type { Secret } from "../crypto/mod.ts";
import { WalError } from "../errors.ts";
import { type Disk, realDisk } from "../io/mod.ts";

/** Names under which a caller might expect to ask for encryption. */
const SECRET_LIKE =
  /^(pass_?(phrase|word)?|secrets?|(secret|encryption|master)?_?key|encrypt(ed|ion)?)_?(file|path|env)?$/i;

/** A `file:` URL object names a path, and any other stands for its text. */
export function pathText(path: string | URL): string;
export function pathText(path: string | URL | undefined): string | undefined;
export function pathText(path: string | URL | undefined): string | undefined {
  if (typeof path !== "object" || !(path instanceof URL)) return path;
  if (path.protocol !== "file:") return path.href;
  try {
    return process.getBuiltinModule("node:url").fileURLToPath(path);
  } catch (cause) {
    throw new WalError("invalid", `${path.href} does not name a path on this machine`, { cause });
  }
}

/** Where the paths that a call is given are looked for. */
export interface PathOptions {
  /** Where the files are, such as on a `MemoryDisk`. The default is the machine's own disk. */
  disk?: Disk;
  /**
   * Use relative paths as they are, so that messages show them as they were given. The program must
   * then not change its directory. By default they are made absolute at the call.
   */
  relativePaths?: boolean;
}

/**
 * The path as it resolves now. `..` is left for the system, which alone knows the symbolic links.
 * A remote URL, a path on another kind of disk and a bad value are returned as they are.
 */
export function resolvePath(given: string | URL, options: PathOptions): string;
export function resolvePath(
  given: string | URL | undefined,
  options: PathOptions,
): string | undefined;
export function resolvePath(
  given: string | URL | undefined,
  { disk = realDisk, relativePaths }: PathOptions,
): string | undefined {
  const path = pathText(given);
  const isRelative = typeof path === "string" && path !== "" && !path.startsWith("/");
  if (relativePaths || !isRelative || isUrl(path) || disk !== realDisk) return path;
  const directory = workingDirectory();
  if (directory === undefined) return path;
  return `${directory === "/" ? "" : directory}/${path.replace(/^(\.\/+)+(?=.)/, "")}`;
}

/** Undefined if it has been deleted, or its name is not UTF-8 and so cannot be put in a string. */
function workingDirectory(): string | undefined {
  try {
    const directory = process.cwd();
    return directory.includes("\ufffd") ? undefined : directory;
  } catch {
    return undefined;
  }
}

export function copyContext(context: OperationContext | undefined): OperationContext {
  return { principal: context?.principal, requestId: context?.requestId };
}

export function copySettings(settings: Partial<Settings>): Partial<Settings> {
  const sync = settings?.sync;
  return sync && typeof sync === "object" ? { ...settings, sync: { ...sync } } : { ...settings };
}

/**
 * Copies bytes that are given outright, alone or in an array. A stream is read later, so until then
 * its failure must not count as unhandled; it is thrown when the stream is read.
 */
export function fixedSource<Source>(source: Source): Source {
  const copy = (chunk: unknown) => chunk instanceof Uint8Array ? Buffer.from(chunk) : chunk;
  const stream = source as { on?: (event: string, listener: () => void) => void } | undefined;
  if (typeof stream?.on === "function") stream.on("error", () => {});
  return (Array.isArray(source) ? source.map(copy) : copy(source)) as Source;
}

/** Refuses an empty value, which would otherwise be taken for "do not encrypt". */
export function copySecret<Given extends Secret | undefined>(secret: Given): Given {
  if (secret === undefined) return secret;
  if (typeof secret !== "object" || secret === null) {
    const message = "a secret must be { passphrase } or { key }; for a plain store, leave it out";
    throw new WalError("invalid", message);
  }
  if ("passphrase" in secret) return { ...secret, passphrase: secret.passphrase };
  // Anything else that is wrong with it is reported when the key is derived.
  return secret.key instanceof Uint8Array ? { ...secret, key: new Uint8Array(secret.key) } : secret;
}

/** A copy that also has what `options` inherits, such as the getters of a class. */
export function copyOptions<Options extends object>(options: Options): Options {
  const copy: Record<string, unknown> = {};
  for (let from = options; from && from !== Object.prototype; from = Object.getPrototypeOf(from)) {
    for (const name of Object.getOwnPropertyNames(from)) {
      if (name !== "constructor") copy[name] ??= options[name as keyof Options];
    }
  }
  for (const name in copy) if (copy[name] instanceof Date) copy[name] = new Date(copy[name]);
  if ("secret" in copy) copy.secret = copySecret(copy.secret as Secret | undefined);
  return copy as Options;
}

/** Unknown options are ignored, but ignoring one of these would store secret data unencrypted. */
export function refuseMisplacedSecret(options: { secret?: Secret }): void {
  if (options.secret !== undefined) return;
  for (const [name, value] of Object.entries<unknown>(options)) {
    if (value === undefined || value === false || !SECRET_LIKE.test(name)) continue;
    const message = `there is no option "${name}"; to encrypt a store, give \`secret: ` +
      `{ passphrase }\` or \`secret: { key }\``;
    throw new WalError("invalid", message);
  }
}
