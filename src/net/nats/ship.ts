// Forwards a store to the cluster from a cursor, and waits out outages when it follows.
import { hasCode, WalError } from "../../errors.ts";
import type { Gap, Run } from "../../log/mod.ts";
import { Consumer, consumeRuns, findCursor } from "../../queue/mod.ts";
import type { Engine } from "../../engine/mod.ts";
import { checkClusterOptions, Cluster, type ClusterOptions } from "./cluster.ts";
import { UNAVAILABLE } from "./connect.ts";
import { outgoingOf, StaleEntry } from "./outgoing.ts";
import { type Outcome, Shipper } from "./shipper.ts";

/** Entries between two moves of the cursor. Those after the last move are recognised, not resent. */
const COMMIT_EVERY = 256;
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
  /** Told what became of each entry after the cursor. */
  onEntry: (outcome: Outcome, lsn: number, bytes: number) => void;
}

/** One run of `ship`. It holds no entry while it waits, but starts again from its cursor. */
class Shipment {
  private cluster: Cluster | undefined;
  private shipper: Shipper | undefined;
  private isDown = false;

  constructor(
    private readonly engine: Engine,
    private readonly options: ClusterOptions,
    private readonly plan: ShipPlan,
  ) {}

  async run(): Promise<void> {
    const { follow, signal, onOutage } = this.plan;
    while (!signal.aborted) {
      try {
        return await this.attempt();
      } catch (error) {
        if (signal.aborted || error instanceof StaleEntry) continue;
        if (!follow || !hasCode(error, UNAVAILABLE)) throw error;
        if (!this.isDown) onOutage?.(error as Error);
        this.isDown = true;
      }
      await this.engine.log.disk.sleep(OUTAGE_PAUSE_MS);
    }
  }

  async close(): Promise<void> {
    await this.cluster?.close();
  }

  private async attempt(): Promise<void> {
    const { engine, plan: { cursor, topic, follow, signal, onGap } } = this;
    this.requireCursor();
    if (!this.cluster) {
      this.cluster = await Cluster.open({ ...this.options, signal });
      this.shipper = new Shipper(engine, this.cluster, cursor);
      this.endOutage();
    } else if (this.isDown) {
      await this.cluster.ensureStreams();
      this.shipper!.forgetCluster();
    }
    const consuming = { topic, follow, signal, onGap, batch: 1, commitEvery: COMMIT_EVERY };
    await consumeRuns(engine, cursor, consuming, (runs) => this.send(runs));
  }

  /** This also notices, during an outage, that the store has gone or has another key. */
  private requireCursor(): void {
    const { path } = this.engine.refreshed();
    if (findCursor(this.engine, this.plan.cursor)) return;
    const message = `cursor ${JSON.stringify(this.plan.cursor)} of ${path} was deleted while it ` +
      "was being shipped; run `walctl ship` again to make it anew";
    throw new WalError("not-found", message, { file: path });
  }

  private async send(runs: Iterable<Run>): Promise<void> {
    const [entry] = Array.from(runs, (run) => outgoingOf(run, this.engine.log));
    const outcome = await this.shipper!.send(entry);
    this.endOutage();
    this.plan.onEntry(outcome, entry.lsn, entry.data.length);
  }

  private endOutage(): void {
    if (this.isDown) this.plan.onOutage?.(undefined);
    this.isDown = false;
  }
}

export async function ship(engine: Engine, options: ClusterOptions, plan: ShipPlan): Promise<void> {
  checkClusterOptions(options);
  // The cursor comes before the connection, so that `drop-consumed` keeps entries during an outage.
  (await Consumer.open(engine, plan.cursor, { topic: plan.topic })).close();
  const shipment = new Shipment(engine, options, plan);
  await shipment.run().finally(() => shipment.close());
}
