import { relative } from "node:path";
import { WalError } from "../../src/mod.ts";
import { type ForeignSummary, inspect, records, type TopList } from "../../src/foreign/mod.ts";
import { paint } from "../terminal/colour.ts";
import { escapeControls } from "../terminal/escape.ts";
import { printJson, stdout } from "../terminal/output.ts";
import { Progress } from "../terminal/progress.ts";
import { type Cell, formatTable } from "../terminal/table.ts";
import { counted, formatSize } from "../../src/text.ts";
import type { Flags } from "../cli/command.ts";
import { printFindings, printLabelled, problemJson } from "../views/findings.ts";
import { printSliceRows } from "../views/show_map.ts";
import { grouped, printHex } from "../views/view.ts";
import { allowOnly, damageFound, formatOf, verdictJson } from "./flags.ts";
import { READ_FLAGS, readOptionsOf } from "./replay.ts";

/** A longer list of files is shown by its two ends. */
const MOST_FILES = 12;
const LONGEST_NAME = 56;

function titleOf(name: string): string {
  return name[0].toUpperCase() + name.slice(1).replaceAll("_", " ");
}

function factText(value: string | number | boolean): string {
  return typeof value === "number"
    ? grouped(value)
    : typeof value === "boolean"
    ? (value ? "yes" : "no")
    : value;
}

function right(text: string): Cell {
  return { text, right: true };
}

/** The name below the operand, which is the same for all of the files. */
function shortName(path: string, file: string): string {
  const below = relative(path, file);
  return below === "" || below.startsWith("..") ? file.slice(file.lastIndexOf("/") + 1) : below;
}

function printList(name: string, { top, distinct }: TopList, totalBytes: number): void {
  const extent = distinct === undefined
    ? "the largest, roughly"
    : distinct > top.length
    ? `the largest of ${grouped(distinct)}`
    : "";
  const rows = top.map(({ name, records, bytes }): Cell[] => [
    name.length > LONGEST_NAME ? `${name.slice(0, LONGEST_NAME - 3)}...` : name,
    right(grouped(records)),
    right(formatSize(bytes)),
    right(`${Math.round(100 * bytes / totalBytes)}%`),
  ]);
  stdout.write(
    `\n${paint("bold", titleOf(name))}${extent && ` (${extent})`}\n${formatTable(rows, "  ")}`,
  );
}

function printSummary(path: string, summary: ForeignSummary): void {
  const { system, files, first, last, facts, lists, owner } = summary;
  stdout.write(`${paint("bold", `${system} log`)} ${escapeControls(path)}\n`);
  const range = first === undefined || summary.positionName === "record"
    ? ""
    : `, ${summary.positionName} ${first} to ${last}`;
  stdout.write(formatTable([
    ["Records", `${grouped(summary.records)}${range}`],
    ["Size", `${formatSize(summary.bytes)} in ${counted(files.length, "file")}`],
    ["In use", owner ? `yes: ${owner}` : "no"],
    ...Object.entries(facts).flatMap(([name, value]) =>
      value === null || value === "" ? [] : [[titleOf(name), factText(value)]]
    ),
  ], "  "));
  const rows = files.map((file): Cell[] => [
    shortName(path, file.path),
    right(file.isMissing ? "missing" : formatSize(file.bytes)),
    right(counted(file.records, "record")),
    { text: file.isDamaged && !file.isMissing ? "damaged" : "", colour: "red" },
  ]);
  if (rows.length > MOST_FILES) rows.splice(MOST_FILES / 2, rows.length - MOST_FILES, ["..."]);
  if (rows.length > 0) stdout.write(`\n${paint("bold", "Files")}\n${formatTable(rows, "  ")}`);
  const totalBytes = Math.max(1, summary.recordBytes);
  for (const [name, list] of Object.entries(lists)) printList(name, list, totalBytes);
}

function printMap(path: string, { system, files }: ForeignSummary): void {
  stdout.write(`${paint("bold", `${system} log`)}: ${counted(files.length, "file")}\n`);
  const rows = files.map(({ path: file, isMissing, bytes, slices }) => (
    { cells: [shortName(path, file), right(isMissing ? "missing" : formatSize(bytes))], slices }
  ));
  printSliceRows(rows, { entries: "records", gap: "torn tail", damage: "damage", none: "unused" });
}

function summaryJson(summary: ForeignSummary): object {
  const { files, first = null, last = null, owner = null, facts, lists } = summary;
  return {
    ...verdictJson(summary),
    first,
    last,
    owner,
    files: files.map(({ path, bytes, records, isMissing, isDamaged }) => (
      { file: path, bytes, records, missing: isMissing, damaged: isDamaged }
    )),
    facts,
    largest: Object.fromEntries(Object.entries(lists).map(([name, { top }]) => [name, top])),
  };
}

/** Gives the number of damaged places. */
function listRecords(path: string, flags: Flags): number {
  let damaged = 0;
  const found = records(path, {
    ...readOptionsOf(flags),
    withBytes: flags.hex === true,
    onDamage(problem): void {
      damaged++;
      if (flags.json) printJson({ damage: problemJson(problem) });
      else printLabelled("damage", "red", problem.message);
    },
  });
  let before = "";
  for (const record of found) {
    const { file, offset, fields, stored } = record;
    const place = `${shortName(path, file)}:${offset}`;
    if (flags.json) printJson({ ...fields, file, offset, hex: stored?.toString("hex") });
    else stdout.write(`${paint("dim", escapeControls(place))}  ${record.text}\n`);
    // The records of one batch share their bytes.
    if (stored && !flags.json && place !== before) printHex(stored, offset);
    before = place;
  }
  return damaged;
}

export async function run([path]: string[], flags: Flags): Promise<void> {
  allowOnly(flags, ...READ_FLAGS, "records", "map", "hex");
  const listsRecords = flags.records || flags.hex || flags.from !== undefined ||
    flags.to !== undefined;
  if (listsRecords && flags.map) {
    throw new WalError("invalid", "--map does not go with --records, --hex, --from or --to");
  }
  if (listsRecords) {
    if (listRecords(path, flags) > 0) throw damageFound(path, flags, "its owner");
    return;
  }
  const progress = new Progress("Reading");
  const onProgress = (done: number, total: number): void => progress.update(done, total);
  const summary = await inspect(path, { format: formatOf(flags), onProgress }).finally(() =>
    progress.done()
  );
  if (flags.json) printJson(summaryJson(summary));
  else {
    (flags.map ? printMap : printSummary)(path, summary);
    if (summary.problems.length + summary.warnings.length > 0) stdout.write("\n");
    printFindings(summary);
    if (summary.ifStarted) printLabelled("note", "yellow", summary.ifStarted.message);
  }
  if (!summary.ok) throw damageFound(path, flags, summary.system);
}
