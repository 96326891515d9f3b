// `inspect --records` and `--txn`: a line for each record.
import { type Listed, listRecords, listTransaction } from "../../src/inspect/list_records.ts";
import { logOf, type Subject } from "../../src/source/subject.ts";
import { formatSize, lsnRange } from "../../src/text.ts";
import { WalError } from "../../src/mod.ts";
import type { Origin, Run } from "../../src/log/format/body.ts";
import type { Log } from "../../src/log/log.ts";
import type { ImageDescription, RecordDescription } from "../../src/inspect/pages/describe.ts";
import type { NamedKey } from "../../src/tables/tree/keys.ts";
import { type Colour, paint } from "../terminal/colour.ts";
import { escapeControls } from "../terminal/escape.ts";
import { printJson, say, stdout } from "../terminal/output.ts";
import { NO_KEY } from "./findings.ts";
import { frameJson, frameText, showDamage } from "./show_frames.ts";
import {
  bytesField,
  keyJson,
  keyText,
  preview,
  printHex,
  timeOf,
  type Verdict,
  type ViewOptions,
} from "./view.ts";

const TYPE_COLUMNS = "compensation".length;
const TIME_COLUMNS = "2026-12-21T09:00:00.000000Z".length;
const COLOURS: Record<string, Colour> = {
  begin: "cyan",
  commit: "green",
  abort: "yellow",
  compensation: "yellow",
  gap: "yellow",
  checkpoint: "magenta",
};

function typeOf(item: Listed): string {
  return item.type === "record" ? item.record.type : item.type === "sealed" ? "frame" : item.type;
}

function bytesOf(item: Listed): Buffer | undefined {
  return "bytes" in item ? item.bytes : item.type === "sealed" ? item.frame.body : undefined;
}

function expiryOf({ expiresUs }: Run): string | undefined {
  return expiresUs === Infinity ? undefined : timeOf(expiresUs / 1000);
}

function originParts({ principal, requestId }: Origin = {}): (string | undefined)[] {
  return [
    principal && `by ${escapeControls(principal)}`,
    requestId && `request ${escapeControls(requestId)}`,
  ];
}

function imageText(image: ImageDescription): string {
  if (image === null) return "(none)";
  if (image === "unrecorded") return "(not recorded)";
  return preview(image.value) + (image.expires ? ` until ${timeOf(image.expires)}` : "");
}

function recordParts(record: RecordDescription): (string | false | undefined)[] {
  const { transaction, previousLsn, undoNextLsn, page, before, after } = record;
  const was = before === undefined ? "" : `${imageText(before)} -> `;
  return [
    transaction !== undefined && `txn ${transaction}`,
    previousLsn !== undefined && `prev ${previousLsn}`,
    undoNextLsn !== undefined && `undo next ${undoNextLsn}`,
    page ? `page ${page}` : undefined,
    after !== undefined && `${keyText(record as NamedKey)}: ${was}${imageText(after)}`,
    ...originParts(record),
  ];
}

function detailParts(item: Listed): (string | false | undefined)[] {
  switch (item.type) {
    case "entry": {
      const { run, bytes } = item;
      const expires = expiryOf(run);
      const data = [escapeControls(run.topic), formatSize(bytes.length), preview(bytes)];
      return [...data, expires && `until ${expires}`, ...originParts(run.origin)];
    }
    case "record":
      return recordParts(item.record);
    case "cursor":
      return [
        `"${escapeControls(item.name)}" ${item.cursor ? `at ${item.cursor.position}` : "deleted"}`,
      ];
    case "checkpoint":
      return [item.openTransaction > 0 && `txn ${item.openTransaction} is open`];
    case "gap": {
      const { firstLsn, lastLsn, confirmed } = item.gap;
      return [
        lastLsn < firstLsn ? "no LSN" : lsnRange(firstLsn, lastLsn),
        !confirmed && "unconfirmed",
      ];
    }
    case "sealed":
      return [frameText(item.frame)];
    case "erased":
      return [];
  }
}

function imageJson(image: ImageDescription | undefined): unknown {
  if (!image || image === "unrecorded") return image;
  return { ...bytesField("value", image.value), expires: image.expires && timeOf(image.expires) };
}

function detailJson(item: Listed): object | undefined {
  switch (item.type) {
    case "entry": {
      const { run, bytes } = item;
      const origin = { principal: run.origin?.principal, request_id: run.origin?.requestId };
      const about = { topic: run.topic, bytes: bytes.length, expires: expiryOf(run), ...origin };
      return { ...about, ...bytesField("data", bytes) };
    }
    case "record": {
      const { record } = item;
      return {
        txn: record.transaction,
        previous_lsn: record.previousLsn,
        undo_next_lsn: record.undoNextLsn,
        page: record.page,
        ...record.key && keyJson(record as NamedKey),
        before: imageJson(record.before),
        after: imageJson(record.after),
        principal: record.principal,
        request_id: record.requestId,
      };
    }
    case "cursor":
      return { name: item.name, position: item.cursor?.position ?? null };
    case "checkpoint":
      return { open_txn: item.openTransaction || undefined };
    case "gap":
      return {
        first_lsn: item.gap.firstLsn,
        last_lsn: item.gap.lastLsn,
        confirmed: item.gap.confirmed,
      };
    case "sealed":
      return frameJson(item.frame);
  }
}

function printAsJson(item: Listed, { hex }: ViewOptions): void {
  const { lsn = null, timeUs, file, offset } = item;
  const common = { lsn, type: typeOf(item), time: timeOf(timeUs / 1000), file, offset };
  printJson({
    ...common,
    ...detailJson(item),
    hex: hex ? bytesOf(item)?.toString("hex") : undefined,
  });
}

/** Columns have fixed widths, so that a list of any length streams. */
function textPrinter(log: Log): (item: Listed, options: ViewOptions) => void {
  const lsnColumns = Math.max(3, String(log.end.lsn).length);
  let started = false;
  return (item, { hex }) => {
    if (!started) {
      const columns = [
        "LSN".padStart(lsnColumns),
        "time".padEnd(TIME_COLUMNS),
        "type".padEnd(TYPE_COLUMNS),
      ];
      stdout.write(`${paint("bold", [...columns, "content"].join("  "))}\n`);
      started = true;
    }
    const type = typeOf(item);
    const line = [
      String(item.lsn ?? "-").padStart(lsnColumns),
      paint("dim", timeOf(item.timeUs / 1000)),
      (COLOURS[type] ? paint(COLOURS[type], type) : type) + " ".repeat(TYPE_COLUMNS - type.length),
      ...detailParts(item).filter(Boolean),
    ];
    stdout.write(`${line.join("  ").trimEnd()}\n`);
    const bytes = hex && bytesOf(item);
    if (bytes) printHex(bytes);
  };
}

export function showRecords(subject: Subject, options: ViewOptions): Verdict {
  const log = logOf(subject);
  const { txn, from = 0, to = Infinity } = options;
  if (!log.sealer.usable && txn !== undefined) {
    const message = `${subject.path} is encrypted; --txn needs --key-file or --passphrase-file`;
    throw new WalError("key", message, { file: subject.path });
  }
  const print = options.json ? printAsJson : textPrinter(log);
  let verdict: Verdict | undefined;
  for (const item of txn === undefined ? listRecords(log, options) : listTransaction(log, txn)) {
    if ("damage" in item) showDamage(item, options);
    else if (!(item.lsn! < from || item.lsn! > to)) print(item, options);
    verdict = "damage" in item ? "damaged" : verdict ?? "sound";
  }
  if (!log.sealer.usable) say(NO_KEY);
  if (verdict || txn === undefined) return verdict ?? "sound";
  const message =
    `the log of ${subject.path} has no transaction ${txn}; a transaction's id is the ` +
    "LSN of its begin record, which --records shows";
  throw new WalError("not-found", message, { file: subject.path, lsn: txn });
}
