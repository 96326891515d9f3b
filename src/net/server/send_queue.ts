// What the kernel has still to deliver on a TCP connection. Neither runtime has a call for it.
import { readFileSync } from "node:fs";

/** Many connections close together when a server stops, and they share one look at the tables. */
const FRESH_FOR_MS = 100;
/** A row has a number, both ends as ADDRESS:PORT, a state and the queue's length, all in hex. */
const ROW = /^ *\d+: \w+:(\w+) \w+:(\w+) \w+ (\w+):/gm;

let queues = new Map<string, number>();
let readAtMs = -Infinity;

function readQueues(): Map<string, number> {
  const found = new Map<string, number>();
  for (const table of ["/proc/net/tcp", "/proc/net/tcp6"]) {
    let text = "";
    try {
      text = readFileSync(table, "latin1");
    } catch {
      // Only Linux has these tables, and it has the second only if IPv6 is on.
    }
    for (const [, local, remote, bytes] of text.matchAll(ROW)) {
      const key = `${parseInt(local, 16)} ${parseInt(remote, 16)}`;
      found.set(key, (found.get(key) ?? 0) + parseInt(bytes, 16));
    }
  }
  return found;
}

/** The bytes that the other machine has not acknowledged, or 0 where the system does not say. */
export function sendQueueBytes(localPort: number, remotePort: number): number {
  if (performance.now() - readAtMs > FRESH_FOR_MS) {
    queues = readQueues();
    readAtMs = performance.now();
  }
  return queues.get(`${localPort} ${remotePort}`) ?? 0;
}
