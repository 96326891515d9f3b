import { checkName } from "../../src/limits.ts";
import { topicCursorName } from "../../src/net/protocol/cursor_names.ts";
import type { Outcome } from "../../src/net/nats/shipper.ts";
import { findCursor } from "../../src/queue/cursors.ts";
import { printJson, sayOnTerminal } from "../terminal/output.ts";
import { Progress } from "../terminal/progress.ts";
import { counted } from "../../src/text.ts";
import type { Command, Flags } from "../cli/command.ts";
import { clusterOptionsOf, natsFlags, refuse, warn } from "../flags/network.ts";
import { jsonFlag, storeFlags, topicOf, withEngine } from "../flags/store.ts";
import { reportGap } from "../views/print_runs.ts";
import { StopSignals } from "../terminal/stop_signals.ts";

function reportOutage(error: Error | undefined): void {
  if (error) warn(`waiting for NATS: ${error.message}`);
  else warn("NATS is back");
}

/** These are said once, at the first entry that they concern. */
const WARNINGS: Partial<Record<Outcome, string>> = {
  late: "had been passed over, so it arrives after entries that follow it",
  unconfirmed: "is not in the cluster and was not sent, since NATS has later entries and may " +
    "have removed this one; to send everything again, ship with another --stream and --cursor",
};

class Tally {
  bytes = 0;
  private readonly counts = { sent: 0, late: 0, duplicate: 0, unconfirmed: 0 };

  add(outcome: Outcome, lsn: number, bytes: number): void {
    this.bytes += bytes;
    const isFirst = ++this.counts[outcome] === 1;
    if (isFirst && WARNINGS[outcome]) warn(`the entry at LSN ${lsn} ${WARNINGS[outcome]}`);
  }

  report(flags: Flags, place: { cursor: string; position: number | null }): void {
    const { late, duplicate: duplicates, unconfirmed } = this.counts;
    const sent = this.counts.sent + late;
    if (flags.json) {
      const rare = { late: late || undefined, unconfirmed: unconfirmed || undefined };
      return printJson({ sent, duplicates, ...rare, ...place });
    }
    const known = duplicates > 0 ? `; the cluster had ${counted(duplicates, "other")} already` : "";
    const doubt = unconfirmed > 0 ? `; ${unconfirmed} could not be confirmed` : "";
    sayOnTerminal(`Shipped ${counted(sent, "entry", "entries")}${known}${doubt}.`);
  }
}

async function run([path]: string[], flags: Flags): Promise<void> {
  const options = clusterOptionsOf(flags) ?? refuse("say where to ship with --nats URL,...");
  const topic = topicOf(flags);
  const cursor = String(
    flags.cursor ?? (topic === undefined ? "ship" : topicCursorName("ship", topic)),
  );
  checkName("cursor name", cursor);
  const follow = flags.follow === true;
  const { ship } = await import("../../src/net/nats/ship.ts");
  await withEngine(path, flags, { mode: "write" }, async (engine) => {
    const signals = new StopSignals();
    signals.setCatching(follow);
    const progress = new Progress("shipping");
    const tally = new Tally();
    await ship(engine, options, {
      cursor,
      topic,
      follow,
      signal: signals.signal,
      onGap: reportGap,
      onOutage: reportOutage,
      onEntry(outcome, lsn, bytes) {
        tally.add(outcome, lsn, bytes);
        if (!follow) progress.update(tally.bytes);
      },
    });
    progress.done();
    tally.report(flags, { cursor, position: findCursor(engine, cursor)?.position ?? null });
  });
}

export const commands: Command[] = [{
  name: "ship",
  operands: "<STORE>",
  summary: "Forward a store's entries to a NATS cluster",
  description: "Sends the entries after a cursor to JetStream, each once and in order, however " +
    "often it is stopped and however long the cluster is away. `walctl serve --nats` then serves " +
    "them. Without --follow an outage is exit 6; with it, ship waits.",
  flags: [
    { flags: "--topic <T>", help: "only this topic" },
    { flags: "-f, --follow", help: "wait for new entries, and wait out outages" },
    {
      flags: "--cursor <NAME>",
      help: "the cursor (default ship, or ship:T); one for each cluster",
    },
    ...natsFlags,
    jsonFlag,
    ...storeFlags,
  ],
  examples: [
    "walctl append orders 'order 1 paid'",
    "nats-server -js -sd nats -a 127.0.0.1 -p -1 --ports_file_dir . &",
    "until nats=$(grep -so 'nats://[0-9.:]*' *.ports); do kill -0 $!; sleep 0.1; done",
    'walctl ship orders --nats "$nats" --replicas 1',
    "kill $!",
  ],
  run,
}];
