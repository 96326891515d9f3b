/** Why an operation failed. Later releases may add kinds; these keep their meaning. */
export type ErrorKind =
  | "not-found"
  | "condition"
  | "invalid"
  | "not-a-store"
  | "limit"
  | "version"
  | "closed"
  | "damaged"
  | "locked"
  | "key"
  | "read-only"
  | "poisoned"
  | "system";

/** Where a failure happened, as far as it is known. */
export interface ErrorDetails {
  file?: string;
  offset?: number;
  /** The LSN concerned, or the first of a range. */
  lsn?: number;
  lastLsn?: number;
  /** A finer name for the failure: an errno name such as `ENOSPC`, or a kind of damage. */
  code?: string;
  cause?: unknown;
}

/** The one error type of the library. Branch on `kind`; the message is for people. */
export class WalError extends Error {
  override readonly name = "WalError";
  readonly kind: ErrorKind;
  readonly file?: string;
  readonly offset?: number;
  readonly lsn?: number;
  readonly lastLsn?: number;
  readonly code?: string;

  constructor(kind: ErrorKind, message: string, details: ErrorDetails = {}) {
    super(message, details.cause === undefined ? undefined : { cause: details.cause });
    this.kind = kind;
    this.file = details.file;
    this.offset = details.offset;
    this.lsn = details.lsn;
    this.lastLsn = details.lastLsn;
    this.code = details.code;
  }
}

export function isKind(error: unknown, kind: ErrorKind): error is WalError {
  return error instanceof WalError && error.kind === kind;
}

export function hasCode(error: unknown, ...codes: string[]): boolean {
  return codes.includes((error as { code?: string } | undefined)?.code ?? "");
}

const REASONS: Record<string, string> = {
  EACCES: "permission denied",
  EDQUOT: "the disk quota is used up",
  EEXIST: "it already exists",
  EFBIG: "the file size limit was reached",
  EIO: "input/output error",
  EISDIR: "it is a directory",
  EMFILE: "too many open files",
  ENOENT: "no such file or directory",
  ENOSPC: "no space left on the disk",
  ENOTDIR: "part of the path is not a directory",
  EPERM: "operation not permitted",
  EROFS: "the file system is read-only",
};

class FailedCall extends WalError {
  readonly #action: string;

  constructor(action: string, message: string, details: ErrorDetails) {
    super("system", message, details);
    this.#action = action;
  }

  get poisons(): boolean {
    return /^(sync|cut)/.test(this.#action);
  }
}

/** After a failed sync or cut nobody knows what the disk holds, so it must not be tried again. */
export function poisons(error: unknown): boolean {
  return error instanceof FailedCall && error.poisons;
}

export function isDiskFull(error: unknown): boolean {
  return hasCode(error, "ENOSPC", "EDQUOT", "EFBIG") && !poisons(error);
}

/** The same failure with more said, and perhaps with the LSNs that it concerns. */
export function amended(error: WalError, more: string, details: ErrorDetails = {}): WalError {
  const all = { ...error, cause: error, ...details };
  return new WalError(error.kind, `${error.message}; ${more}`, all);
}

/** Wraps a failed system call. `cause` is the runtime's error, or an errno name. */
export function systemError(
  action: string,
  file: string,
  cause: unknown,
  offset?: number,
): WalError {
  if (cause instanceof WalError) return cause;
  const code = typeof cause === "string" ? cause : (cause as { code?: string }).code;
  const reason = REASONS[code ?? ""] ?? (cause instanceof Error ? cause.message : "it failed");
  const place = offset === undefined ? file : `${file} at offset ${offset}`;
  const message = `cannot ${action} ${place}: ${reason}${code ? ` (${code})` : ""}`;
  return new FailedCall(action, message, { file, offset, code, cause });
}

/** "LSN 7" or "LSNs 7 to 9", for messages. */
export function lsnRange(first: number, last: number | undefined): string {
  if (last === undefined) return `LSNs from ${first}`;
  return first === last ? `LSN ${first}` : `LSNs ${first} to ${last}`;
}

/** Characters that a message shows as escapes, which a shell reads back only inside `$'...'`. */
const UNPRINTABLE = /[\p{Cc}\p{Cs}\u2028-\u202e\u2066-\u2069]/gu;

function octalEscapes(character: string): string {
  const code = character.charCodeAt(0);
  // An argument's byte that is not UTF-8 is carried as the lone surrogate 0xdc00 plus the byte.
  const bytes = code >= 0xdc80 && code <= 0xdcff ? [code - 0xdc00] : [...Buffer.from(character)];
  return bytes.map((byte) => `\\${byte.toString(8).padStart(3, "0")}`).join("");
}

/** Quotes a name or value, if it needs that, so that a shell reads it back as one word. */
export function shellWord(text: string): string {
  if (/^[\w@%+:,./-][\w@%+=:,./-]*$/.test(text)) return text;
  if (text.search(UNPRINTABLE) < 0) return `'${text.replaceAll("'", "'\\''")}'`;
  return `$'${text.replace(/['\\]/g, "\\$&").replace(UNPRINTABLE, octalEscapes)}'`;
}

/** As `shellWord`, for a path. One that starts with a dash gets `./`, or it would be a flag. */
export function shellPath(path: string): string {
  return shellWord(path.startsWith("-") ? `./${path}` : path);
}

/**
 * An address without its user, password, token or query values, for messages. A password may hold
 * any character, so all that comes before the last `@` is hidden. Give it the operand as it was
 * typed, before that is split at commas or parsed.
 */
export function hideSecret(address: string): string {
  return address
    .replace(/^([a-z][a-z\d+.-]*:\/\/)?.*@/is, "$1***@")
    .replace(/([?&][^=&]*=)[^&]+/g, "$1***");
}
