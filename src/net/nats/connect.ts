import {
  connect,
  credsAuthenticator,
  errors,
  type NatsConnection,
  type NodeConnectionOptions,
} from "@nats-io/transport-node";
import { hideSecret, WalError } from "../../errors.ts";
import { listOf, type NatsOptions } from "../options.ts";
import { formatAddress, networkReason, parseAddress } from "../protocol/address.ts";

const NATS_PORT = 4222;

/** It quotes nothing, since there is no telling which part of a bad URL is the password. */
function badUrl(): WalError {
  const message =
    "`{ nats }` takes URLs such as nats://HOST:PORT or tls://USER:PASSWORD@HOST:PORT, " +
    "with commas between them; write a comma in a password as %2C";
  return new WalError("invalid", message);
}

function serverOf(place: string): string {
  try {
    return formatAddress(parseAddress(place, NATS_PORT));
  } catch {
    throw badUrl();
  }
}

/** Whether a comma may have cut a login in two: some URL after the first has one, and no scheme. */
function mayHaveSplitLogin(urls: string[]): boolean {
  return urls.slice(1).some((url) => url.includes("@") && !/^(nats|tls):\/\//i.test(url));
}

/** Checked options for the NATS client. */
export function connectionOptions(
  access: NatsOptions,
): NodeConnectionOptions & { servers: string[] } {
  const { natsCa: ca, natsCert: cert, natsKey: key, natsCreds: creds } = access;
  let { natsUser: user, natsPassword: pass, natsToken: token } = access;
  const urls = listOf("nats", access.nats);
  let wantsTls = Boolean(ca ?? cert ?? key);
  // The start of such a login would be looked up as the name of a host.
  if (mayHaveSplitLogin(urls) && /^\w+:\/\/[^@]*$/.test(urls[0])) throw badUrl();
  const servers = urls.map((url) => {
    const [, scheme = "nats", login, place] = /^(?:(\w+):\/\/)?(?:(.*)@)?(.*?)\/?$/s.exec(
      url.trim(),
    )!;
    if (!/^(nats|tls)$/i.test(scheme)) throw badUrl();
    wantsTls ||= /^tls$/i.test(scheme);
    const [first, ...rest] = login?.split(":").map(percentDecode) ?? [];
    if (rest.length > 0) [user, pass] = [first, rest.join(":")];
    else if (first) token = first;
    return serverOf(place);
  });
  return {
    servers,
    name: "walctl",
    user,
    pass,
    token,
    authenticator: creds ? credsAuthenticator(Buffer.from(creds)) : undefined,
    tls: wantsTls ? { ca, cert, key } : undefined,
    timeout: 3000,
    maxReconnectAttempts: -1,
    reconnectTimeWait: 250,
    ignoreAuthErrorAbort: true,
    // A server that hangs without closing the connection is left after three of these.
    pingInterval: 2000,
    noAsyncTraces: true,
  };
}

function percentDecode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

export async function connectNats(access: NatsOptions): Promise<NatsConnection> {
  const options = connectionOptions(access);
  const urls = listOf("nats", access.nats);
  try {
    return await connect(options);
  } catch (cause) {
    const isUnclear = mayHaveSplitLogin(urls);
    const place = `NATS at ${isUnclear ? hideSecret(urls.join()) : options.servers.join(", ")}`;
    if (cause instanceof errors.AuthorizationError) {
      const message =
        `${place} refused the credentials; give \`{ natsCreds }\` or a login, which ` +
        "the command takes from WALCTL_NATS_TOKEN, or WALCTL_NATS_USER and WALCTL_NATS_PASSWORD";
      throw new WalError("key", message, { cause });
    }
    // The runtime's own words may quote a host.
    const reason = isUnclear ? "" : `: ${networkReason(cause)}`;
    const message = `cannot connect to ${place}${reason}; check \`{ nats }\``;
    throw new WalError("system", message, { cause, code: UNAVAILABLE });
  }
}

/** The `code` of a failure that waiting may cure. */
export const UNAVAILABLE = "cluster-unavailable";
