// One HTTP request for a range, and the reading of its body. The runtime's own errors quote the
// URL, secrets and all, so neither their text nor the errors themselves are passed on.
import { WalError } from "../../errors.ts";
import type { Address } from "./address.ts";

const PASSING_STATUSES = [408, 429];
const LONGEST_RETRY_AFTER_MS = 10_000;
const CAUSES: [RegExp, string, string][] = [
  [/ECONNREFUSED|Connection ?refused/i, "the connection was refused", "ECONNREFUSED"],
  [/ENOTFOUND|EAI_|dns error/i, "the host name was not found", "ENOTFOUND"],
  [/cert|\btls\b|\bssl\b/i, "the server's TLS certificate or handshake is not valid", "ETLS"],
  [/redirect/i, "the server redirects without end", "ELOOP"],
];

/** A failure that another try may cure. */
export class Setback extends Error {
  constructor(reason: string, readonly code: string, readonly retryAfterMs = 0) {
    super(reason);
  }
}

export function remoteError(address: Address, reason: string, code: string): WalError {
  const file = address.shown;
  return new WalError("system", `cannot read ${file}: ${reason}`, { file, code });
}

function setbackOf(error: unknown): Setback {
  const { code, message, cause } = Object(error);
  const text = `${code} ${message} ${cause?.message}`.replace(/https?:\S+/g, "");
  const known = CAUSES.find(([pattern]) => pattern.test(text));
  return new Setback(known?.[1] ?? "the connection failed", known?.[2] ?? "ECONNRESET");
}

function refusal(address: Address, { status, headers }: Response): Error {
  const answer = `the server answered ${status}`;
  if (status >= 500 || PASSING_STATUSES.includes(status)) {
    const afterMs = Math.min(1000 * Number(headers.get("retry-after")), LONGEST_RETRY_AFTER_MS);
    return new Setback(answer, "EHTTP", afterMs || 0);
  }
  if (status === 404 || status === 410) return remoteError(address, answer, "ENOENT");
  if (status !== 401 && status !== 403) return remoteError(address, answer, "EINVAL");
  return remoteError(address, `${answer}; check the credentials, or renew the link`, "EACCES");
}

export class Reply {
  /** The offset in the file of the next byte of the body. */
  offset = 0;
  /** Whether the server ignored the range, and is sending the file from its start. */
  isWhole = false;
  /** Of the file, if the server said. */
  size: number | undefined;
  etag: string | undefined;
  private readonly controller = new AbortController();
  private body: ReadableStreamDefaultReader<Uint8Array> | undefined;
  private rest: Uint8Array = new Uint8Array(0);

  private constructor(private readonly timeoutMs: number) {}

  /** Asks for `[offset, end)`. The reply may start earlier and end sooner or later. */
  static async request(
    address: Address,
    offset: number,
    end: number,
    timeoutMs: number,
  ): Promise<Reply> {
    const reply = new Reply(timeoutMs);
    const headers = new Headers({
      range: `bytes=${offset}-${end - 1}`,
      "accept-encoding": "identity",
    });
    if (address.authorization) headers.set("authorization", address.authorization);
    try {
      const { signal } = reply.controller;
      const response = await reply.inTime(fetch(address.href, { headers, signal }));
      reply.body = response.body?.getReader();
      reply.describe(address, response, offset);
      return reply;
    } catch (error) {
      reply.close();
      throw error;
    }
  }

  private describe(address: Address, response: Response, offset: number): void {
    const { status, headers } = response;
    const range = headers.get("content-range") ?? "";
    if (status === 416) {
      this.size = this.offset = Number(/^bytes \*\/(\d+)$/.exec(range)?.[1] ?? offset);
      return this.close();
    }
    if (status !== 200 && status !== 206) throw refusal(address, response);
    this.etag = headers.get("etag")?.replace(/^W\//, "");
    const part = /^bytes (\d{1,15})-\d+\/(?:(\d{1,15})|\*)$/.exec(range);
    if (part && Number(part[1]) <= offset) {
      this.offset = Number(part[1]);
      this.size = part[2] === undefined ? undefined : Number(part[2]);
    } else if (status === 200 && !part) {
      this.isWhole = true;
      const length = headers.has("content-encoding") ? "" : headers.get("content-length") ?? "";
      this.size = /^\d{1,15}$/.test(length) ? Number(length) : undefined;
    } else throw new Setback("the server sent another range than was asked for", "EPROTO");
  }

  private async inTime<T>(step: Promise<T>): Promise<T> {
    let timer;
    const silence = new Promise<never>((_, reject) => {
      const giveUp = (): void => reject(new Setback("the server fell silent", "ETIMEDOUT"));
      timer = setTimeout(giveUp, this.timeoutMs);
    });
    try {
      return await Promise.race([step, silence]);
    } catch (error) {
      throw error instanceof Setback ? error : setbackOf(error);
    } finally {
      clearTimeout(timer);
    }
  }

  /** The next bytes of the body, at most `limit` of them; undefined at its end. */
  async take(limit: number): Promise<Uint8Array | undefined> {
    while (this.rest.length === 0) {
      const chunk = this.body && (await this.inTime(this.body.read())).value;
      if (!chunk) return this.body = undefined;
      this.rest = chunk;
    }
    const bytes = this.rest.subarray(0, Math.min(limit, this.rest.length));
    this.rest = this.rest.subarray(bytes.length);
    this.offset += bytes.length;
    return bytes;
  }

  /** Drops the connection, unless the body was read to its end. */
  close(): void {
    this.body?.cancel().catch(() => {});
    this.body = undefined;
    this.controller.abort();
  }
}
