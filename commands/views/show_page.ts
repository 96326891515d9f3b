// `inspect --page`: one page's header and cells.
import {
  type CellDescription,
  inspectPage,
  type PageFileInspection,
  type PageInspection,
} from "../../src/mod.ts";
import { paint } from "../terminal/colour.ts";
import { escapeControls } from "../terminal/escape.ts";
import { printJson, say, stdout } from "../terminal/output.ts";
import { type Cell, formatTable } from "../terminal/table.ts";
import { formatSize } from "../../src/text.ts";
import { damageFound, NO_KEY, printLabelled } from "./findings.ts";
import {
  bytesField,
  keyJson,
  keyText,
  preview,
  printHex,
  timeOf,
  type ViewOptions,
} from "./view.ts";

type Fields = Record<string, string | number | boolean | null>;

function headerFields(header: PageFileInspection): Fields {
  return {
    store_id: header.storeId,
    cipher: header.cipher ?? null,
    epoch: header.epoch,
    page_count: header.pageCount,
    freelist_head: header.freelistHead,
    free_pages: header.freePages,
    root_page: header.rootPage,
    root_level: header.rootLevel,
    rows: header.rows,
    checkpoint_lsn: header.checkpointLsn,
    checkpoint_in_progress: header.checkpointInProgress,
    open_txn: header.openTransaction ?? null,
  };
}

function fieldsOf({ header, fields }: PageInspection): Fields {
  if (!fields) return header ? headerFields(header) : {};
  return {
    checksum: fields.checksum.toString(16).padStart(8, "0"),
    lsn: fields.lsn,
    epoch: fields.epoch,
    level: fields.level,
    used_bytes: fields.usedBytes,
    next_page: fields.next,
    cell_count: fields.cellCount,
    cipher: fields.cipher ?? null,
  };
}

function cellJson(cell: CellDescription): object {
  const { offset, value, valueLength, overflowPage, child, rows, expires } = cell;
  return {
    offset,
    ...keyJson(cell),
    ...value && bytesField("value", value),
    value_bytes: valueLength,
    overflow_page: overflowPage,
    child_page: child,
    rows,
    expires: expires && timeOf(expires),
  };
}

function cellRow(cell: CellDescription): Cell[] {
  const { offset, value, valueLength = 0, overflowPage, child, rows, expires } = cell;
  if (child !== undefined) return [offset, keyText(cell), child, rows!];
  const content = value ? preview(value) : `in overflow pages from ${overflowPage}`;
  const size = { text: formatSize(valueLength), right: true };
  return [offset, keyText(cell), size, content + (expires ? ` until ${timeOf(expires)}` : "")];
}

function printPage(page: PageInspection): void {
  const { file, id, type, fill, fault, cells } = page;
  const full = type === "header" || fault ? "" : `, ${Math.round(fill * 100)}% full`;
  stdout.write(`${paint("bold", `Page ${id} of ${escapeControls(file)}`)}: ${type}${full}\n`);
  const rows = Object.entries(fieldsOf(page)).map(([name, value]): Cell[] => [
    { text: name.replaceAll("_", " ").replace("lsn", "LSN"), colour: "dim" },
    typeof value === "boolean" ? (value ? "yes" : "no") : String(value ?? "none"),
  ]);
  stdout.write(formatTable(rows, "  "));
  if (cells) {
    const headings = [
      "offset",
      "key",
      ...type === "branch" ? ["child", "rows"] : ["size", "value"],
    ];
    const heading = headings.map((text): Cell => ({ text, colour: "bold" }));
    stdout.write(`\n${formatTable([heading, ...cells.map(cellRow)], "  ")}`);
  }
  if (fault) printLabelled("damage", "red", `page ${id} ${fault}`);
}

export async function showPage(path: string, options: ViewOptions): Promise<void> {
  const page = await inspectPage(path, options.page!, options);
  const { id, type, fill, fault, cells, stored } = page;
  if (options.json) {
    const hex = options.hex ? stored.toString("hex") : undefined;
    printJson({ page: id, type, fill, fault, ...fieldsOf(page), cells: cells?.map(cellJson), hex });
  } else {
    printPage(page);
    if (options.hex) {
      stdout.write("\n");
      printHex(stored, page.offset);
    }
  }
  if (!page.contentRead) say(NO_KEY);
  if (fault) throw damageFound(page);
}
