import { WalError } from "../../src/mod.ts";
import { parseCount } from "../../src/text.ts";
import { remoteFlags } from "../flags/archive.ts";
import { formatFlag, showSecretsFlag } from "../foreign/dispatch.ts";
import type { Command, Flags } from "../cli/command.ts";
import { sourceOptionsOf } from "../flags/target.ts";
import type { View, ViewOptions } from "../views/view.ts";
import { flagValue, jsonFlag, storeFlags } from "../flags/store.ts";

async function viewFor(flags: Flags, { from, to, txn, page, hex }: ViewOptions): Promise<View> {
  const bounded = from !== undefined || to !== undefined;
  const records = flags.records || txn !== undefined || (bounded && !hex);
  if (
    [records || bounded, flags.map, page !== undefined, flags.timeline, flags.metrics].filter(
      Boolean,
    ).length > 1
  ) {
    throw new WalError(
      "invalid",
      "give only one of --records, --map, --page, --timeline and --metrics",
    );
  }
  const picture = ["map", "timeline", "metrics"].find((name) => flags[name]);
  if (picture && hex) throw new WalError("invalid", `--hex does not go with --${picture}`);
  if (flags.timeline) return (await import("../views/show_timeline.ts")).showTimeline;
  if (flags.metrics) return (await import("../views/show_metrics.ts")).showMetrics;
  if (flags.map) return (await import("../views/show_map.ts")).showMap;
  if (page !== undefined) return (await import("../views/show_page.ts")).showPage;
  if (records) return (await import("../views/show_records.ts")).showRecords;
  if (hex) return (await import("../views/show_frames.ts")).showFrames;
  return (await import("../views/show_summary.ts")).showSummary;
}

async function run([target]: string[], flags: Flags): Promise<void> {
  const [from, to, txn, page] = ["from", "to", "txn", "page"].map((name) =>
    flagValue(flags, name, parseCount)
  );
  const options = { from, to, txn, page, hex: flags.hex === true, json: flags.json === true };
  const show = await viewFor(flags, options);
  await show(target, { ...options, ...await sourceOptionsOf(flags) });
}

export const commands: Command[] = [{
  name: "inspect",
  operands: "<PATH>",
  summary: "Show what a store holds, down to its records, pages and bytes",
  description: "PATH is a store, a segment file, a page file, an archive, a URL, or the log or " +
    "data directory of another system, which it reads whole. With no flag " +
    "it prints a summary, which is quick on a store of any size because it reads little: use " +
    "`verify` to check everything. It goes on past damage, marks it, and then exits 3.\n\n" +
    "It never writes. Without the key of an encrypted store it shows the structure.",
  flags: [
    { flags: "--records", help: "list entries, table records, checkpoints and gaps" },
    { flags: "--from <LSN>", help: "list from this LSN" },
    { flags: "--to <LSN>", help: "list up to this LSN" },
    { flags: "--txn <ID>", help: "list one transaction; its id is the LSN of its begin record" },
    { flags: "--map", help: "draw the segments and the pages, with damage marked" },
    { flags: "--timeline", help: "draw the entries over time, a row for each topic" },
    { flags: "--metrics", help: "print sizes, lags and ages in Prometheus's text format" },
    { flags: "--page <N>", help: "show one page's header and cells" },
    { flags: "--hex", help: "dump the bytes of each record or of the page; alone, of each frame" },
    formatFlag,
    showSecretsFlag,
    jsonFlag,
    ...storeFlags,
    ...remoteFlags,
  ],
  examples: [
    "walctl append events one two",
    "walctl inspect events",
    "walctl inspect events --records --from 2",
    "walctl inspect events --map",
    "walctl inspect events --timeline",
    "walctl inspect events --metrics",
  ],
  run,
}];
