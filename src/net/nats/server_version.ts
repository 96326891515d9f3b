import type { NatsConnection } from "@nats-io/transport-node";

/** The oldest nats-server whose replicas are known to agree after a leader has hung. */
export const SAFE_VERSION = "2.10.27";

export function isSafeVersion(version: string): boolean {
  return version.localeCompare(SAFE_VERSION, "en", { numeric: true }) >= 0;
}

/** Warns once of each older version that the connection meets, until it is closed. */
export async function warnOfOldServers(
  connection: NatsConnection,
  warn: (message: string) => void,
): Promise<void> {
  const seen = new Set<string>();
  const check = (): void => {
    const version = connection.info?.version;
    if (version === undefined || isSafeVersion(version) || seen.has(version)) return;
    seen.add(version);
    warn(
      `nats-server ${version} may lose acknowledged entries when a leader hangs and comes back; ` +
        `upgrade every node to ${SAFE_VERSION} or later`,
    );
  };
  check();
  for await (const { type } of connection.status()) if (type === "reconnect") check();
}
