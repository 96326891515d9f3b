// The library's summary, map and page of a store. None of them writes, or needs the key.
import { CIPHERS } from "../crypto/mod.ts";
import { shellPath, WalError } from "../errors.ts";
import { repairAdvice } from "../log/mod.ts";
import { checkpointLsn, PAGE_BYTES, type PageHeader } from "../pages/mod_header.ts";
import { type SourceOptions, withPages, withSource } from "../source/mod.ts";
import type { OnProgress } from "./check_log.ts";
import { mapTarget, PAGE_TYPES } from "./map.ts";
import { describePage } from "./pages/describe.ts";
import {
  inspected,
  type Inspection,
  type LogInspection,
  type MapInspection,
  type PageFileInspection,
  type PageInspection,
} from "./reports.ts";
import { type LogSummary, summarize } from "./summary.ts";

function pageFileOf(header: PageHeader): PageFileInspection {
  return {
    storeId: Buffer.from(header.storeId).toString("hex"),
    cipher: CIPHERS[header.cipher - 1],
    epoch: header.epoch,
    pageCount: header.pageCount,
    freelistHead: header.freeHead,
    freePages: header.freeCount,
    rootPage: header.root.id,
    rootLevel: header.root.level,
    rows: header.root.rows,
    checkpointLsn: checkpointLsn(header),
    checkpointInProgress: header.staged !== undefined,
    openTransaction: header.openTransaction?.id,
  };
}

function logOf(
  { control: { createdUs, generations, settings }, ...rest }: LogSummary,
): LogInspection {
  return { createdMs: createdUs / 1000, generations, settings, ...rest };
}

/**
 * Sums up a store, a segment file, a page file, an archive or a URL. It reads little, so it is quick
 * at any size and checks little; {@link verify} checks everything.
 *
 * ```ts
 * import { inspect, Store } from "walctl";
 *
 * await using store = await Store.open("orders");
 * await store.append("order 1 paid", { topic: "payments" });
 * const { log } = await inspect("orders");
 * console.log(log?.topics); // [{ name: "payments", entries: 1, bytes: 12 }]
 * ```
 */
export function inspect(path: string | URL, options: SourceOptions = {}): Promise<Inspection> {
  return withSource(path, options, async (source) => {
    const { log, pages: header, findings, checkpointLsn: _, ...rest } = await summarize(source);
    const pages = header && pageFileOf(header);
    return {
      ...inspected(source),
      ...rest,
      storeId: log?.control.storeId ?? pages?.storeId,
      cipher: log ? log.control.key?.cipher : pages?.cipher,
      hasPassphrase: log?.control.key?.scrypt !== undefined,
      log: log && logOf(log),
      pages,
      problems: findings.problems,
      warnings: findings.warnings,
    };
  });
}

/** Says what lies where in the segments and the pages, damage included. It reads everything. */
export function inspectMap(
  path: string | URL,
  options: SourceOptions & { onProgress?: OnProgress } = {},
): Promise<MapInspection> {
  const { onProgress } = options;
  return withSource(path, options, async (source) => {
    const { pages, findings: { problems, unlisted, warnings }, ...rest } = await mapTarget(
      source,
      onProgress,
    );
    const named = pages && { ...pages, types: pages.types.map((type) => PAGE_TYPES[type]) };
    return { ...inspected(source), ...rest, pages: named, problems, unlisted, warnings };
  });
}

/** One page of a store or a page file, with its header and its cells. */
export function inspectPage(
  path: string | URL,
  id: number,
  options: SourceOptions = {},
): Promise<PageInspection> {
  return withSource(path, options, (source) =>
    withPages(source, (target) => {
      const file = target.paths.pages;
      if (!target.disk.stat(file)) {
        throw new WalError("damaged", `${file} is missing; ${repairAdvice(source.path)}`, { file });
      }
      const page = describePage(target, id);
      if (!page) {
        const message = `${file} has no page ${id}; \`walctl inspect ${
          shellPath(source.path)
        } --map\` shows the pages that it has`;
        throw new WalError("not-found", message, { file });
      }
      const { header, fields } = page;
      return {
        ...inspected(source),
        ...source.log ? {} : { contentRead: !(header ?? fields)?.cipher },
        ...page,
        file,
        offset: id * PAGE_BYTES,
        header: header && pageFileOf(header),
        fields: fields && { ...fields, cipher: CIPHERS[fields.cipher - 1] },
      };
    }));
}
