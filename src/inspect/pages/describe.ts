// Pages and records as plain data, for `inspect`. Nothing here throws on damage.
import { WalError } from "../../errors.ts";
import {
  BODY_BYTES,
  CIPHER_AT,
  EPOCH_AT,
  FLAGS_AT,
  LEVEL_AT,
  LSN_AT,
  NEXT_AT,
  PAGE_BYTES,
  type PageHeader,
  RUN_PAGES,
  STATES_LINK_SUM,
  storedPageFault,
  TYPE_AT,
  u16,
  u32,
  u64,
  USED_AT,
} from "../../pages/mod_header.ts";
import { node, overflowLinkAt } from "../../pages/mod.ts";
import { reasonOf } from "./check.ts";
import {
  ABSENT,
  CHANGE,
  COMMIT,
  COMPENSATION,
  type Image,
  type NamedKey,
  nameKey,
  orDamage,
  type PageTarget,
  STAMPED,
  type Survey,
  SYSTEM,
  TableRecord,
  UNRECORDED,
  withSurvey,
} from "../../tables/mod.ts";

const PAGE_TYPES = ["header", "leaf", "branch", "overflow", "free"] as const;
const RECORD_TYPES = ["begin", "change", "commit", "abort", "compensation", "system"] as const;

export interface PageSummary {
  id: number;
  type: typeof PAGE_TYPES[number] | "damaged";
  /** The part of the body in use, from 0 to 1. */
  fill: number;
  /** Why it is damaged. */
  fault?: string;
}

/** A leaf cell has `valueLength`, and `value` or `overflowPage`. A branch cell has `child`. */
export interface CellDescription extends NamedKey {
  offset: number;
  valueLength?: number;
  value?: Buffer;
  overflowPage?: number;
  /** For a branch cell, the earliest below it. */
  expires?: number;
  child?: number;
  rows?: number;
}

export interface PageDescription extends PageSummary {
  /** The page as it is stored. */
  stored: Buffer;
  /** For page 0: the header in force, which comes from a copy if the page is damaged. */
  header?: PageHeader;
  /** For other pages; as stored, even if damaged. */
  fields?: {
    checksum: number;
    lsn: number;
    epoch: number;
    level: number;
    usedBytes: number;
    next: number;
    cellCount: number;
    cipher: number;
  };
  /** For a sound leaf or branch that can be decrypted. */
  cells?: CellDescription[];
}

/** Calls `visit` for each page in order, and returns the header in force. */
export function mapPages(
  target: PageTarget,
  visit: (page: PageSummary) => void,
): PageHeader | undefined {
  return withSurvey(target, (survey) => {
    const page = Buffer.alloc(PAGE_BYTES);
    for (let id = 0; id < survey.pageCount; id++) visit(summarize(survey, id, page));
    return survey.header;
  });
}

/** Undefined if the file has no such page. */
export function describePage(target: PageTarget, id: number): PageDescription | undefined {
  return withSurvey(target, (survey) => {
    if (!Number.isInteger(id) || id < 0 || id >= survey.pageCount) return undefined;
    const stored = Buffer.alloc(PAGE_BYTES);
    const page = Buffer.alloc(PAGE_BYTES);
    survey.file!.read(id, stored);
    const summary = summarize(survey, id, page);
    if (id === 0) return { ...summary, stored, header: survey.header };
    const fields = {
      checksum: u32(stored, 0),
      lsn: u64(stored, LSN_AT),
      epoch: u32(stored, EPOCH_AT),
      level: stored[LEVEL_AT],
      usedBytes: u16(stored, USED_AT),
      next: stored[FLAGS_AT] & STATES_LINK_SUM ? 0 : u32(stored, NEXT_AT),
      cellCount: node.cellCount(stored),
      cipher: stored[CIPHER_AT],
    };
    const hasCells = canOpen(survey, stored) && ["leaf", "branch"].includes(summary.type);
    const cells = hasCells
      ? Array.from({ length: fields.cellCount }, (_, index) => describeCell(page, index))
      : undefined;
    return { ...summary, stored, fields, cells };
  });
}

/** Without a header, a lone file's cipher is known only from its pages. */
function canOpen({ pager, header }: Survey, page: Buffer): boolean {
  return pager !== undefined &&
    (header !== undefined || page[CIPHER_AT] === pager.encryption.cipher);
}

/** Leaves the page in `page`, decrypted if it can be. */
function summarize(survey: Survey, id: number, page: Buffer): PageSummary {
  const file = survey.file!;
  let fault: string | undefined;
  if (id === 0) {
    if (file.headerSource === "page") return { id, type: "header", fill: 0 };
    fault = "is not a sound header";
  } else if (!file.read(id, page)) fault = "lies past the end of the file";
  else if (!canOpen(survey, page)) fault = storedPageFault(page, id);
  else {
    const result = orDamage(() => survey.pager!.readInto(id, page, RUN_PAGES));
    if (result instanceof WalError) fault = reasonOf(result, file.paths.pages);
  }
  if (fault !== undefined) return { id, type: "damaged", fill: 0, fault };
  const fill = u16(page, USED_AT) / BODY_BYTES;
  return { id, type: PAGE_TYPES[page[TYPE_AT]], fill };
}

function describeCell(page: Buffer, index: number): CellDescription {
  const offset = node.cellAt(page, index);
  const named = { ...nameKey(node.keyOf(page, index)), offset };
  if (page[LEVEL_AT] > 0) {
    const { id, rows, earliestExpiry } = node.childOf(page, index);
    return { ...named, child: id, rows, expires: finite(earliestExpiry) };
  }
  const at = node.valueAt(page, offset);
  const valueLength = node.valueLength(page, index);
  const place = node.overflows(page, offset)
    ? { overflowPage: overflowLinkAt(page, at).id }
    : { value: page.subarray(at, at + valueLength) };
  return { ...named, valueLength, ...place, expires: finite(node.expiryOf(page, offset)) };
}

/** A row before or after a change: `null` if there was none. */
export type ImageDescription = { value: Buffer; expires?: number } | null | "unrecorded";

export interface RecordDescription extends Partial<NamedKey> {
  type: typeof RECORD_TYPES[number];
  /** The LSN of the transaction's begin record. */
  transaction?: number;
  previousLsn?: number;
  undoNextLsn?: number;
  page?: number;
  after?: ImageDescription;
  before?: ImageDescription;
  principal?: string;
  requestId?: string;
}

/** Undefined if the bytes are no record. Keys and values are views of `bytes`. */
export function describeRecord(bytes: Uint8Array): RecordDescription | undefined {
  const record = new TableRecord();
  if (!record.decode(Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length))) return;
  const { type } = record;
  const described: RecordDescription = { type: RECORD_TYPES[type - 1] };
  if (type !== SYSTEM) described.transaction = record.transaction;
  if (record.previousLsn > 0) described.previousLsn = record.previousLsn;
  if (type === COMPENSATION) described.undoNextLsn = record.undoNextLsn;
  if (type === CHANGE || type === COMPENSATION) described.page = record.page;
  if (record.hasKey) {
    Object.assign(described, nameKey(record.key.subarray(record.keyStart, record.keyEnd)));
    described.after = describeImage(record.after);
  }
  if (type === CHANGE) described.before = describeImage(record.before);
  if (type === COMMIT && record.principal) described.principal = record.principal;
  if (type === COMMIT && record.requestId) described.requestId = record.requestId;
  return described;
}

function describeImage(image: Image): ImageDescription {
  if (image.state === ABSENT) return null;
  if (image.state === UNRECORDED) return "unrecorded";
  return { value: image.bytes.subarray(image.start, image.end), expires: finite(image.expiry) };
}

function finite(expiry: number): number | undefined {
  return expiry >= STAMPED ? undefined : expiry;
}
