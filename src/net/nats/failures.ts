// What the failure of a request to JetStream means, and whether another attempt can help.
import { JetStreamApiError } from "@nats-io/jetstream";
import { errors } from "@nats-io/transport-node";
import { WalError } from "../../errors.ts";
import { reasonOf } from "../protocol/address.ts";
import { UNAVAILABLE } from "./connect.ts";

export const STREAM_NOT_FOUND = 10059;
const WRONG_LAST_SEQUENCE = 10071;
const REPLICAS_NEED_CLUSTER = 10074;
const STORE_FAILED = 10077;
/** The account, the server, its memory or its disk has no room. */
const OUT_OF_ROOM = [10002, 10023, 10028, 10047];
/** No peers are ready, or another client is creating the stream. Both come as bad requests. */
const PASSING = [10005, 10058];
/** JetStream has no leader for the moment, or the stream's nodes are offline. */
const OUTAGES = [10008, 10009, 10118];
const BAD_REQUEST = 400;

export function hasApiCode(error: unknown, ...codes: number[]): boolean {
  return error instanceof JetStreamApiError && codes.includes(error.code);
}

/** The client library says "jetstream is not enabled" whenever nobody is there to answer. */
export function foundNobody(cause: unknown): boolean {
  return reasonOf(cause) === "jetstream is not enabled";
}

function refusalOf(stream: string, cause: unknown): string {
  const advice = hasApiCode(cause, ...OUT_OF_ROOM)
    ? "its storage is full, so remove messages or raise the JetStream limits in NATS"
    : "check the stream's settings and the log of nats-server";
  return `NATS refused a request to the stream ${stream}: ${reasonOf(cause)}; ${advice}`;
}

/** Whether a publish that failed in this way may have been stored all the same. */
export function leavesDoubt(cause: unknown): boolean {
  return cause instanceof errors.ClosedConnectionError || !lastingFailure("", cause, true);
}

/** The error to report for a failure that another attempt would only repeat. */
export function lastingFailure(
  stream: string,
  cause: unknown,
  isPublish: boolean,
): WalError | undefined {
  if (hasApiCode(cause, REPLICAS_NEED_CLUSTER)) {
    const message = "this NATS server is not part of a cluster; pass `{ replicas: 1 }`";
    return new WalError("invalid", message, { cause });
  }
  const message = refusalOf(stream, cause);
  if (hasApiCode(cause, WRONG_LAST_SEQUENCE)) return new WalError("condition", message, { cause });
  if (/max_payload|exceeds maximum allowed/.test(message)) {
    return new WalError("limit", message, { cause });
  }
  // A cluster that is starting also says that it has no room for a new stream.
  if (isPublish && hasApiCode(cause, ...OUT_OF_ROOM)) {
    return new WalError("system", message, { cause, code: UNAVAILABLE });
  }
  const isBadRequest = cause instanceof JetStreamApiError && cause.status === BAD_REQUEST &&
    !hasApiCode(cause, ...PASSING, ...OUT_OF_ROOM);
  const isLasting = isBadRequest || cause instanceof errors.ClosedConnectionError ||
    /permissions violation/i.test(message) ||
    (hasApiCode(cause, STORE_FAILED) && /maximum/.test(message));
  return isLasting ? new WalError("system", message, { cause }) : undefined;
}

/** The error to report when attempts have failed for too long. `cause` is the last failure. */
export function outageFailure(stream: string, cause: unknown): WalError {
  let message = refusalOf(stream, cause);
  if (hasApiCode(cause, STREAM_NOT_FOUND)) {
    message = `the stream ${stream} is missing from NATS; a gateway creates it when it starts`;
  } else if (!(cause instanceof JetStreamApiError) || hasApiCode(cause, ...OUTAGES, ...PASSING)) {
    const reason = foundNobody(cause) ? "it has no leader" : reasonOf(cause);
    message = `the cluster is unavailable: the stream ${stream} does not answer (${reason}); ` +
      "check that most of its nodes are up";
  }
  return new WalError("system", message, { cause, code: UNAVAILABLE });
}
