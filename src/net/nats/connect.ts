import {
  connect,
  credsAuthenticator,
  errors,
  type NatsConnection,
  type NodeConnectionOptions,
} from "@nats-io/transport-node";
import { WalError } from "../../errors.ts";
import { formatAddress, networkReason, parseAddress } from "../address.ts";

export interface NatsAccess {
  /** `nats://host:port` or `tls://host:port`, perhaps with `user:password@` or `token@`. */
  urls: string[];
  user?: string;
  password?: string;
  token?: string;
  /** The text of a .creds file. */
  creds?: string;
  /** PEM. Any of the three asks for TLS. */
  ca?: string;
  cert?: string;
  key?: string;
}

const NATS_PORT = 4222;

/** Checked options for the NATS client. `servers` holds no secret, so messages may quote it. */
export function connectionOptions(
  access: NatsAccess,
): NodeConnectionOptions & { servers: string[] } {
  const { ca, cert, key } = access;
  let { user, password: pass, token } = access;
  let wantsTls = Boolean(ca ?? cert ?? key);
  const servers = access.urls.map((url) => {
    const [, scheme = "nats", login, place] = /^(?:(\w+):\/\/)?(?:(.*)@)?(.*?)\/?$/s.exec(
      url.trim(),
    )!;
    if (!/^(nats|tls)$/i.test(scheme) || place === "") {
      throw new WalError(
        "invalid",
        "--nats takes URLs such as nats://HOST:PORT or tls://HOST:PORT",
      );
    }
    wantsTls ||= /^tls$/i.test(scheme);
    const [first, ...rest] = login?.split(":").map(percentDecode) ?? [];
    if (rest.length > 0) [user, pass] = [first, rest.join(":")];
    else if (first) token = first;
    return formatAddress(parseAddress(place, NATS_PORT));
  });
  return {
    servers,
    name: "walctl",
    user,
    pass,
    token,
    authenticator: access.creds ? credsAuthenticator(Buffer.from(access.creds)) : undefined,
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

export async function connectNats(access: NatsAccess): Promise<NatsConnection> {
  const options = connectionOptions(access);
  try {
    return await connect(options);
  } catch (cause) {
    const place = `NATS at ${options.servers.join(", ")}`;
    if (cause instanceof errors.AuthorizationError) {
      const message = `${place} refused the credentials; give --nats-creds, or set ` +
        "WALCTL_NATS_TOKEN, or WALCTL_NATS_USER and WALCTL_NATS_PASSWORD";
      throw new WalError("key", message, { cause });
    }
    const message = `cannot connect to ${place}: ${networkReason(cause)}; check --nats`;
    throw new WalError("system", message, { cause, code: UNAVAILABLE });
  }
}

/** The `code` of a failure that waiting may cure. */
export const UNAVAILABLE = "cluster-unavailable";
