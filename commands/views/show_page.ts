// `inspect --page`: one page's header and cells.
import { CIPHERS } from "../../src/crypto/sealer.ts";
import { type Subject, withPages } from "../../src/source/subject.ts";
import { WalError } from "../../src/mod.ts";
import { repairAdvice } from "../../src/log/format/damage.ts";
import { checkpointLsn, type PageHeader } from "../../src/pages/header.ts";
import { PAGE_BYTES } from "../../src/pages/page.ts";
import {
  type CellDescription,
  describePage,
  type PageDescription,
} from "../../src/inspect/pages/describe.ts";
import { paint } from "../terminal/colour.ts";
import { escapeControls } from "../terminal/escape.ts";
import { printJson, say, stdout } from "../terminal/output.ts";
import { type Cell, formatTable } from "../terminal/table.ts";
import { formatSize } from "../../src/text.ts";
import { NO_KEY, printLabelled } from "./findings.ts";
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

type Fields = Record<string, string | number | boolean | null>;

function headerFields(header: PageHeader): Fields {
  return {
    store_id: Buffer.from(header.storeId).toString("hex"),
    cipher: CIPHERS[header.cipher - 1] ?? null,
    epoch: header.epoch,
    page_count: header.pageCount,
    freelist_head: header.freeHead,
    free_pages: header.freeCount,
    root_page: header.root.id,
    root_level: header.root.level,
    rows: header.root.rows,
    checkpoint_lsn: checkpointLsn(header),
    checkpoint_in_progress: header.staged !== undefined,
    open_txn: header.openTransaction?.id ?? null,
  };
}

function fieldsOf({ header, fields }: PageDescription): Fields {
  if (!fields) return header ? headerFields(header) : {};
  return {
    checksum: fields.checksum.toString(16).padStart(8, "0"),
    lsn: fields.lsn,
    epoch: fields.epoch,
    level: fields.level,
    used_bytes: fields.usedBytes,
    next_page: fields.next,
    cell_count: fields.cellCount,
    cipher: CIPHERS[fields.cipher - 1] ?? null,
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

function printPage(page: PageDescription, file: string): void {
  const { id, type, fill, fault, cells } = page;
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

export async function showPage(subject: Subject, options: ViewOptions): Promise<Verdict> {
  const [file, page, isMissing] = await withPages(subject, (target) => {
    const { pages } = target.paths;
    return [pages, describePage(target, options.page!), !target.disk.stat(pages)] as const;
  });
  if (isMissing) {
    throw new WalError("damaged", `${file} is missing; ${repairAdvice(subject.path)}`, {
      file,
    });
  }
  if (!page) {
    const message = `${file} has no page ${options.page}; --map shows the pages that it has`;
    throw new WalError("not-found", message, { file });
  }
  const { id, type, fill, fault, cells, stored } = page;
  if (options.json) {
    const hex = options.hex ? stored.toString("hex") : undefined;
    printJson({ page: id, type, fill, fault, ...fieldsOf(page), cells: cells?.map(cellJson), hex });
  } else {
    printPage(page, file);
    if (options.hex) {
      stdout.write("\n");
      printHex(stored, id * PAGE_BYTES);
    }
  }
  const isSealed = subject.log ? !subject.log.sealer.usable : (page.header ?? page.fields)?.cipher;
  if (isSealed) say(NO_KEY);
  return fault ? "damaged" : "sound";
}
