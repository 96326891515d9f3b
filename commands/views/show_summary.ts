import { basename } from "node:path";
import {
  type CursorInfo,
  formatSetting,
  inspect,
  type Inspection,
  listSettings,
  type LogInspection,
} from "../../src/mod.ts";
import { cursorJson } from "../queue/cursor_json.ts";
import { counted, formatSize, lsnRange } from "../../src/text.ts";
import { paint } from "../terminal/colour.ts";
import { escapeControls } from "../terminal/escape.ts";
import { printJson, stdout } from "../terminal/output.ts";
import { type Cell, formatTable } from "../terminal/table.ts";
import { operationJson, operationsTable } from "./operations_table.ts";
import { damageFound, NO_KEY, printFindings, problemJson } from "./findings.ts";
import { grouped, timeOf, type ViewOptions } from "./view.ts";

/** A longer list is shown by its two ends. */
const MOST_ROWS = 12;
const TITLES = { store: "Store", archive: "Archive", segment: "Segment", pages: "Page file" };

function logJson(log: LogInspection | undefined): object {
  return {
    created: log ? timeOf(log.createdMs) : null,
    generations: log?.generations ?? null,
    first_lsn: log?.firstLsn ?? null,
    last_lsn: log?.lastLsn ?? null,
    durable_lsn: log?.durableLsn ?? null,
    entries: log?.entries ?? 0,
    segments: (log?.segments ?? []).map(({ file, firstLsn, lastLsn, bytes, sealed }) => (
      { file, first_lsn: firstLsn, last_lsn: lastLsn, bytes, sealed }
    )),
    gaps: (log?.gaps ?? []).map(({ firstLsn, lastLsn, confirmed }) => (
      { first_lsn: firstLsn, last_lsn: lastLsn, confirmed }
    )),
    topics: log?.topics ?? [],
  };
}

/** A count of jobs is left out where it is 0, as most cursors never have any. */
function cursorWithItsJobs(cursor: CursorInfo): object {
  const { running, retrying, delayed, dead } = cursor;
  return { ...cursorJson(cursor), running, retrying, delayed, dead };
}

function summaryJson(summary: Inspection): object {
  const { pages, contentRead } = summary;
  return {
    format_version: summary.formatVersion,
    store_id: summary.storeId ?? null,
    encrypted: summary.cipher !== undefined,
    cipher: summary.cipher ?? null,
    content_read: contentRead,
    note: contentRead ? undefined : NO_KEY,
    bytes: summary.bytes,
    checkpoint_lsn: pages?.checkpointLsn ?? null,
    ...logJson(summary.log),
    oldest_segment_held_by: summary.oldestHeldBy ?? null,
    tables: summary.tables,
    blocks: summary.blocks,
    cursors: summary.cursors.map(cursorWithItsJobs),
    operations: summary.operations?.map(operationJson) ?? null,
    pages: pages ? { count: pages.pageCount, free: pages.freePages, rows: pages.rows } : null,
    quarantine: summary.quarantine,
    problems: summary.problems.map(problemJson),
    warnings: summary.warnings.map(problemJson),
  };
}

function changedSettings({ settings }: LogInspection): string {
  const changed = listSettings().filter(({ name, byDefault }) =>
    formatSetting(name, settings) !== byDefault
  );
  return changed.map(({ name }) => `${name} ${formatSetting(name, settings)}`).join(", ");
}

function lsnsOf({ firstLsn, lastLsn, durableLsn }: LogInspection): string {
  if (lastLsn < firstLsn) return `none; the next is ${lastLsn + 1}`;
  return `${firstLsn} to ${lastLsn}${durableLsn < lastLsn ? `, synced up to ${durableLsn}` : ""}`;
}

function facts(summary: Inspection): Cell[][] {
  const { kind, log, pages, blocks, quarantine } = summary;
  const lock = summary.hasPassphrase ? ", locked by a passphrase" : "";
  const open = pages?.openTransaction;
  const rows: [string, string | false | undefined][] = [
    ["id", summary.storeId],
    ["format", String(summary.formatVersion)],
    ["created", log && timeOf(log.createdMs)],
    ["encryption", summary.cipher ? `${summary.cipher}${lock}` : "none"],
    ["settings", kind === "store" && (changedSettings(log!) || "all as by default")],
    ["size", formatSize(summary.bytes)],
    ["LSNs", log && lsnsOf(log)],
    ["entries", log && grouped(log.entries)],
    ["checkpoint", pages && (pages.checkpointLsn ? `at LSN ${pages.checkpointLsn}` : "none yet")],
    ["transaction", open !== undefined && `${open} is open, and the pages hold a part of it`],
    ["pages", pages && `${grouped(pages.pageCount)}, of which ${grouped(pages.freePages)} free`],
    ["blocks", blocks > 0 && grouped(blocks)],
    ["oldest segment", summary.oldestHeldBy?.message],
    [
      "quarantine",
      quarantine.files > 0 &&
      `${counted(quarantine.files, "file")}, ${formatSize(quarantine.bytes)}`,
    ],
  ];
  return rows.flatMap(([name, value]) => value ? [[{ text: name, colour: "dim" }, value]] : []);
}

function printSection(headings: string[], rows: Cell[][]): void {
  if (rows.length === 0) return;
  const half = MOST_ROWS / 2;
  const isLong = rows.length > MOST_ROWS + 1;
  const shown = isLong ? [...rows.slice(0, half), ...rows.slice(-half)] : rows;
  const heading = headings.map((text): Cell => ({ text, colour: "bold" }));
  const lines = formatTable([heading, ...shown], "  ").split("\n");
  const more = `  ... ${grouped(rows.length - MOST_ROWS)} more; --json lists them all`;
  if (isLong) lines.splice(half + 1, 0, paint("dim", more));
  stdout.write(`\n${lines.join("\n")}`);
}

const right = (text: string): Cell => ({ text, right: true });

function jobsCell(
  { running, retrying, delayed, dead }: Pick<
    CursorInfo,
    "running" | "retrying" | "delayed" | "dead"
  >,
): Cell {
  const counts = Object.entries({ running, retrying, delayed, dead }).filter(([, count]) => count);
  const text = counts.map(([state, count]) => `${grouped(count!)} ${state}`).join(", ");
  return dead ? { text, colour: "red" } : text;
}

function printLists({ log, tables, cursors }: Inspection): void {
  printSection(
    ["segment", "first LSN", "last LSN", "size", ""],
    (log?.segments ?? []).map(({ file, firstLsn, lastLsn, bytes, sealed }) => [
      basename(file),
      ...lastLsn < firstLsn ? [right("-"), right("-")] : [firstLsn, lastLsn],
      right(formatSize(bytes)),
      sealed ? "" : "active",
    ]),
  );
  printSection(
    ["gap", ""],
    (log?.gaps ?? []).map(({ firstLsn, lastLsn, confirmed }) => [
      lastLsn < firstLsn ? `before LSN ${firstLsn}` : lsnRange(firstLsn, lastLsn),
      confirmed
        ? ""
        : { text: "recorded without the key, and not yet confirmed", colour: "yellow" },
    ]),
  );
  printSection(
    ["topic", "entries", "size"],
    (log?.topics ?? []).map(({ name, entries, bytes }) => [
      name,
      right(grouped(entries)),
      right(formatSize(bytes)),
    ]),
  );
  printSection(["table", "rows"], tables.map(({ name, rows }) => [name, right(grouped(rows))]));
  printSection(
    ["cursor", "position", "waiting", "topic", ""],
    cursors.map(({ name, position, lag, topic, missed, ...jobs }) => [
      name,
      position,
      right(grouped(lag)),
      topic ?? "(all)",
      missed
        ? { text: `missed ${lsnRange(missed.firstLsn, missed.lastLsn)}`, colour: "red" }
        : jobsCell(jobs),
    ]),
  );
}

export async function showSummary(path: string, options: ViewOptions): Promise<void> {
  const summary = await inspect(path, options);
  const { problems, warnings, contentRead } = summary;
  if (options.json) printJson(summaryJson(summary));
  else {
    stdout.write(`${paint("bold", `${TITLES[summary.kind]} ${escapeControls(summary.path)}`)}\n`);
    stdout.write(formatTable(facts(summary), "  "));
    printLists(summary);
    stdout.write(operationsTable(summary.operations));
    if (problems.length + warnings.length > 0) stdout.write("\n");
    printFindings(summary);
    if (!contentRead) stdout.write(`\n${NO_KEY}\nTopics, tables and cursors are hidden.\n`);
  }
  if (problems.length > 0) throw damageFound(summary);
}
