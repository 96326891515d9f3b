import { WalError } from "../../errors.ts";

function decoded(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

/** A URL in two forms: the one that is sent, and one without secrets for messages. */
export interface Address {
  /** With its query, which may be a signature. */
  href: string;
  authorization?: string;
  shown: string;
}

export function parseAddress(text: string): Address {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  // An unescaped / ? or # in a password would make the rest of it pass for a path.
  const misread = url && !url.username && /^[^/]*\/\/[^/?#]*:\d*[/?#][^/]*@/.test(text);
  if (!url || misread) {
    const message = "the URL is not valid (it is not shown, as it may hold a password); " +
      "percent-encode any / ? # or @ in a user name or password";
    throw new WalError("invalid", message);
  }
  const user = `${decoded(url.username)}:${decoded(url.password)}`;
  const shown = url.origin + url.pathname;
  const authorization = user === ":" ? undefined : `Basic ${Buffer.from(user).toString("base64")}`;
  return { href: shown + url.search, authorization, shown };
}

/** Another path on the same server, with the same credentials and query. */
export function addressOf(shown: string, base: Address): Address {
  return { ...base, shown, href: shown + base.href.slice(base.shown.length) };
}
