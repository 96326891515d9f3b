import { ship, type ShipReport } from "../../src/net/mod.ts";
import { counted } from "../../src/text.ts";
import type { Command, Flags } from "../cli/command.ts";
import { natsFlags, natsOptionsOf, refuse, warn } from "../flags/network.ts";
import { jsonFlag, storeFlags, topicOf, withStore } from "../flags/store.ts";
import { printJson, sayOnTerminal } from "../terminal/output.ts";
import { Progress } from "../terminal/progress.ts";
import { StopSignals } from "../terminal/stop_signals.ts";
import { reportGap } from "../views/print_entries.ts";

function printReport(report: ShipReport, flags: Flags): void {
  const { sent, duplicates, late, unconfirmed, unanswered, cursor, position = null } = report;
  if (flags.json) {
    const rare = Object.entries({ late, unconfirmed, unanswered }).filter(([, count]) => count > 0);
    return printJson({ sent, duplicates, ...Object.fromEntries(rare), cursor, position });
  }
  const known = duplicates > 0 ? `; the cluster had ${counted(duplicates, "other")} already` : "";
  const doubt = unconfirmed > 0 ? `; ${unconfirmed} could not be confirmed` : "";
  sayOnTerminal(`Shipped ${counted(sent, "entry", "entries")}${known}${doubt}.`);
}

async function run([path]: string[], flags: Flags): Promise<void> {
  const nats = natsOptionsOf(flags) ?? refuse("say where to ship with --nats URL,...");
  const topic = topicOf(flags);
  const follow = flags.follow === true;
  await withStore(path, flags, { mode: "write" }, async (store) => {
    const signals = new StopSignals();
    signals.setCatching(follow);
    const progress = new Progress("shipping");
    const report = await ship(store, {
      ...nats,
      cursor: flags.cursor as string | undefined,
      topic,
      follow,
      signal: signals.signal,
      onGap: reportGap,
      onWarning: warn,
      onProgress: follow ? undefined : (bytes) => progress.update(bytes),
    });
    progress.done();
    printReport(report, flags);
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
