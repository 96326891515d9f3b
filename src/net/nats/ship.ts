// Forwards a store to the cluster from a cursor, and waits out outages when it follows.
import { hasCode, WalError } from "../../errors.ts";
import type { Run } from "../../log/mod.ts";
import { Consumer, consumeRuns, findCursor } from "../../queue/mod.ts";
import type { Engine } from "../../engine/mod.ts";
import { Store } from "../../store/mod.ts";
import type { ShipOptions, ShipReport } from "../options.ts";
import { reasonOf } from "../protocol/address.ts";
import { topicCursorName } from "../protocol/cursor_names.ts";
import { checkClusterOptions, Cluster } from "./cluster.ts";
import { UNAVAILABLE } from "./connect.ts";
import { outgoingOf, StaleEntry } from "./outgoing.ts";
import { type Outcome, Shipper } from "./shipper.ts";

/** Entries between two moves of the cursor. Those after the last move are recognised, not resent. */
const COMMIT_EVERY = 256;
const OUTAGE_PAUSE_MS = 500;

/** What is said of the first entry with each of these outcomes. */
const WARNINGS: Partial<Record<Outcome, string>> = {
  late: "had been passed over, so it arrives after entries that follow it",
  unconfirmed: "is not in the cluster and was not sent, since NATS has later entries and may " +
    "have removed this one; to send everything again, ship with another `{ stream }` and `{ cursor }`",
};

type Plan = ShipOptions & { cursor: string; signal: AbortSignal };

/** One run of `ship`. It holds no entry while it waits, but starts again from its cursor. */
class Shipment {
  private cluster: Cluster | undefined;
  private shipper: Shipper | undefined;
  private isDown = false;
  private bytes = 0;
  readonly counts = { sent: 0, late: 0, duplicate: 0, unconfirmed: 0, unanswered: 0 };

  constructor(
    private readonly engine: Engine,
    private readonly plan: Plan,
  ) {}

  async run(): Promise<void> {
    const { follow, signal, onWarning } = this.plan;
    while (!signal.aborted) {
      try {
        return await this.attempt();
      } catch (error) {
        if (signal.aborted || error instanceof StaleEntry) continue;
        if (!follow || !hasCode(error, UNAVAILABLE)) throw error;
        if (!this.isDown) onWarning?.(`waiting for NATS: ${reasonOf(error)}`);
        this.isDown = true;
      }
      await this.engine.log.disk.sleep(OUTAGE_PAUSE_MS);
    }
  }

  async close(): Promise<void> {
    this.shipper?.abandonDoubt();
    await this.cluster?.close();
  }

  private async attempt(): Promise<void> {
    const { engine, plan: { cursor, topic, follow, signal, onGap } } = this;
    this.requireCursor();
    this.shipper?.abandonDoubtIfDropped();
    if (!this.cluster) {
      this.cluster = await Cluster.open(this.plan);
      this.shipper = new Shipper(engine, this.cluster, cursor, (lsn) => this.noteUnanswered(lsn));
      this.endOutage();
    } else if (this.isDown) {
      await this.cluster.ensureStreams();
      this.shipper!.forgetCluster();
    }
    const consuming = {
      topic,
      follow,
      signal,
      onGap,
      batch: 1,
      commitEvery: COMMIT_EVERY,
      ignoresDelays: true,
    };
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
    const { onWarning, onProgress } = this.plan;
    const isFirst = ++this.counts[outcome] === 1;
    if (isFirst && WARNINGS[outcome]) {
      onWarning?.(`the entry at LSN ${entry.lsn} ${WARNINGS[outcome]}`);
    }
    onProgress?.(this.bytes += entry.data.length);
  }

  private noteUnanswered(lsn: number): void {
    this.counts.unanswered++;
    this.plan.onWarning?.(
      `NATS did not answer when the entry at LSN ${lsn} was sent, so it may be in the cluster`,
    );
  }

  private endOutage(): void {
    if (this.isDown) this.plan.onWarning?.("NATS is back");
    this.isDown = false;
  }
}

export async function shipStore(store: Store, options: ShipOptions): Promise<ShipReport> {
  checkClusterOptions(options);
  const engine = Store.engineOf(store);
  const { topic, signal = new AbortController().signal } = options;
  const cursor = options.cursor ?? (topic === undefined ? "ship" : topicCursorName("ship", topic));
  // The cursor comes before the connection, so that `drop-consumed` keeps entries during an outage.
  (await Consumer.open(engine, cursor, { topic })).close();
  const shipment = new Shipment(engine, { ...options, cursor, signal });
  await shipment.run().finally(() => shipment.close());
  const { sent, late, duplicate: duplicates, unconfirmed, unanswered } = shipment.counts;
  const position = findCursor(engine, cursor)?.position;
  return { sent: sent + late, duplicates, late, unconfirmed, unanswered, cursor, position };
}
