// Forwards a store to the cluster from a cursor, and waits out outages when it follows.
import { hasCode } from "../../errors.ts";
import type { Gap } from "../../log/reader.ts";
import { consumeRuns } from "../../store/consume.ts";
import type { Engine } from "../../store/engine.ts";
import { Cluster, type ClusterOptions } from "./cluster.ts";
import { UNAVAILABLE } from "./connect.ts";
import { outgoingOf, Shipper } from "./shipper.ts";

/** Entries between two moves of the cursor. Those after the last move are recognised, not resent. */
const BATCH_ENTRIES = 256;
const OUTAGE_PAUSE_MS = 500;

export interface ShipPlan {
  cursor: string;
  topic?: string;
  follow?: boolean;
  /** Stops it at once, also in the middle of an outage. */
  signal: AbortSignal;
  onGap?: (gap: Gap) => void;
  /** Told when an outage starts, and with nothing when it ends. */
  onOutage?: (error: Error | undefined) => void;
  /** Told the bytes of all entries so far. */
  onProgress?: (bytes: number) => void;
}

export interface Shipped {
  sent: number;
  /** Entries after the cursor that the cluster had already. */
  duplicates: number;
}

export async function ship(
  engine: Engine,
  options: ClusterOptions,
  plan: ShipPlan,
): Promise<Shipped> {
  const { cursor, topic, follow, signal, onGap } = plan;
  const shipped = { sent: 0, duplicates: 0 };
  let bytes = 0;
  let cluster: Cluster | undefined;
  try {
    cluster = await outlastingOutages(engine, plan, () => Cluster.open({ ...options, signal }));
    const shipper = new Shipper(engine, cluster, cursor);
    const consuming = { topic, follow, signal, onGap, batch: BATCH_ENTRIES };
    await consumeRuns(engine, cursor, consuming, async (runs) => {
      for (const entry of outgoingOf(runs, engine)) {
        const isNew = await outlastingOutages(engine, plan, () => shipper.send(entry));
        shipped[isNew ? "sent" : "duplicates"]++;
        bytes += entry.data.length;
        plan.onProgress?.(bytes);
      }
    });
  } catch (error) {
    if (!signal.aborted) throw error;
  } finally {
    await cluster?.close();
  }
  return shipped;
}

async function outlastingOutages<T>(
  engine: Engine,
  { follow, signal, onOutage }: ShipPlan,
  attempt: () => Promise<T>,
): Promise<T> {
  for (let isDown = false;; isDown = true) {
    signal.throwIfAborted();
    try {
      const result = await attempt();
      if (isDown) onOutage?.(undefined);
      return result;
    } catch (error) {
      if (!follow || signal.aborted || !hasCode(error, UNAVAILABLE)) throw error;
      if (!isDown) onOutage?.(error as Error);
    }
    await engine.log.disk.sleep(OUTAGE_PAUSE_MS);
  }
}
