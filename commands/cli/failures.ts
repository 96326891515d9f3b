// Telling the library's errors apart, and saying them in the words of the command line.
import { type ErrorKind, WalError } from "../../src/mod.ts";

export function isKind(error: unknown, kind: ErrorKind): error is WalError {
  return error instanceof WalError && error.kind === kind;
}

export function hasCode(error: unknown, ...codes: string[]): boolean {
  return codes.includes((error as { code?: string } | undefined)?.code ?? "");
}

/** The same failure, with more said. */
export function amended(error: WalError, more: string): WalError {
  return new WalError(error.kind, `${error.message}; ${more}`, { ...error, cause: error });
}
