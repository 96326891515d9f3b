import { hideSecret, WalError } from "../../errors.ts";

export interface Address {
  host: string;
  port: number;
}

const DEFAULT_HOST = "127.0.0.1";
const DEFAULT_PORT = 9091;
export const DEFAULT_ADDRESS = `${DEFAULT_HOST}:${DEFAULT_PORT}`;

/** Reads `host:port`, `[::1]:port`, `host`, `:port` or `port`. */
export function parseAddress(text: string, defaultPort = DEFAULT_PORT): Address {
  const trimmed = text.trim();
  const match = /^(?:\[([\da-f:.]+(?:%[\w.-]+)?)\]|([\w.-]*))(?::(\d+))?$/i
    .exec(/^\d+$/.test(trimmed) ? `:${trimmed}` : trimmed);
  const port = Number(match?.[3] ?? defaultPort);
  if (!match || trimmed === "" || port > 65535) {
    const message = `${JSON.stringify(hideSecret(text))} is not an address; write HOST:PORT, ` +
      `as in ${DEFAULT_HOST}:${defaultPort} or [::1]:${defaultPort}`;
    throw new WalError("invalid", message);
  }
  return { host: match[1] || match[2] || DEFAULT_HOST, port };
}

export function formatAddress({ host, port }: Address): string {
  return host.includes(":") ? `[${host}]:${port}` : `${host}:${port}`;
}

/** Whether only this machine can reach the host. Any other name could resolve to anything. */
export function isLoopback(host: string): boolean {
  return /^(localhost|::1|(::ffff:)?127(\.(25[0-5]|2[0-4]\d|1?\d?\d)){3})$/i.test(host);
}

const REASONS: Record<string, string> = {
  EACCES: "permission denied",
  EADDRINUSE: "the address is in use",
  EADDRNOTAVAIL: "this machine has no such address",
  EAI_AGAIN: "the name could not be looked up",
  ECONNREFUSED: "connection refused",
  ECONNRESET: "the connection was reset",
  EHOSTUNREACH: "no route to the host",
  ENETUNREACH: "the network is unreachable",
  ENOTFOUND: "no such host",
  EPIPE: "the connection was closed",
  ETIMEDOUT: "timed out",
};

export function reasonOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export function networkReason(error: unknown): string {
  return REASONS[(error as { code?: string } | undefined)?.code ?? ""] ?? reasonOf(error);
}
