// `inspect --records` and `--txn`: a line for each record.
import {
  type ImageDescription,
  inspectRecords,
  type ListedRecord,
  type NamedKey,
  type RecordDescription,
} from "../../src/mod.ts";
import { formatSize, lsnRange } from "../../src/text.ts";
import { type Colour, paint } from "../terminal/colour.ts";
import { escapeControls } from "../terminal/escape.ts";
import { printJson, say, stdout } from "../terminal/output.ts";
import { NO_KEY } from "./findings.ts";
import { frameJson, frameText, printListing } from "./show_frames.ts";
import {
  bytesField,
  keyJson,
  keyText,
  preview,
  printHex,
  timeOf,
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

function typeOf(item: ListedRecord): string {
  return item.type === "record" ? item.record.type : item.type;
}

function originParts(
  { principal, requestId }: { principal?: string; requestId?: string },
): (string | undefined)[] {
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

function detailParts(item: ListedRecord): (string | false | undefined)[] {
  switch (item.type) {
    case "entry": {
      const { topic, bytes, expiresMs } = item;
      const data = [escapeControls(topic), formatSize(bytes.length), preview(bytes)];
      return [
        ...data,
        expiresMs !== undefined && `until ${timeOf(expiresMs)}`,
        ...originParts(item),
      ];
    }
    case "record":
      return recordParts(item.record);
    case "cursor":
      return [
        `"${escapeControls(item.name)}" ${
          item.position === undefined ? "deleted" : `at ${item.position}`
        }`,
      ];
    case "checkpoint":
      return [item.openTransaction !== undefined && `txn ${item.openTransaction} is open`];
    case "gap": {
      const { firstLsn, lastLsn, confirmed } = item.gap;
      return [
        lastLsn < firstLsn ? "no LSN" : lsnRange(firstLsn, lastLsn),
        !confirmed && "unconfirmed",
      ];
    }
    case "frame":
      return [frameText(item)];
    case "erased":
      return [];
  }
}

function imageJson(image: ImageDescription | undefined): unknown {
  if (!image || image === "unrecorded") return image;
  return { ...bytesField("value", image.value), expires: image.expires && timeOf(image.expires) };
}

function detailJson(item: ListedRecord): object | undefined {
  switch (item.type) {
    case "entry": {
      const { topic, bytes, expiresMs, principal, requestId } = item;
      const expires = expiresMs === undefined ? undefined : timeOf(expiresMs);
      const about = { topic, bytes: bytes.length, expires, principal, request_id: requestId };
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
      return { name: item.name, position: item.position ?? null };
    case "checkpoint":
      return { open_txn: item.openTransaction };
    case "gap":
      return {
        first_lsn: item.gap.firstLsn,
        last_lsn: item.gap.lastLsn,
        confirmed: item.gap.confirmed,
      };
    case "frame":
      return frameJson(item);
  }
}

function printAsJson(item: ListedRecord, { hex }: ViewOptions): void {
  const { lsn = null, timeMs, file, offset } = item;
  const common = { lsn, type: typeOf(item), time: timeOf(timeMs), file, offset };
  printJson({
    ...common,
    ...detailJson(item),
    hex: hex ? item.bytes?.toString("hex") : undefined,
  });
}

/** Columns have fixed widths, so that a list of any length streams. */
function textPrinter(lastLsn: number): (item: ListedRecord, options: ViewOptions) => void {
  const lsnColumns = Math.max(3, String(lastLsn + 1).length);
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
      paint("dim", timeOf(item.timeMs)),
      (COLOURS[type] ? paint(COLOURS[type], type) : type) + " ".repeat(TYPE_COLUMNS - type.length),
      ...detailParts(item).filter(Boolean),
    ];
    stdout.write(`${line.join("  ").trimEnd()}\n`);
    const bytes = hex && item.bytes;
    if (bytes) printHex(bytes);
  };
}

export async function showRecords(path: string, options: ViewOptions): Promise<void> {
  await using records = await inspectRecords(path, { ...options, transaction: options.txn });
  const print = options.json ? printAsJson : textPrinter(records.lastLsn);
  const failure = printListing(records, options, (item) => print(item, options));
  if (!records.contentRead) say(NO_KEY);
  if (failure) throw failure;
}
