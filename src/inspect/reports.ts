// What the library's `inspect` functions give: plain data, with times in milliseconds since 1970.
import type { CipherName } from "../crypto/mod.ts";
import type { Operation } from "../engine/mod_upkeep.ts";
import type { Gap, Settings } from "../log/mod.ts";
import type { CursorInfo } from "../queue/mod.ts";
import type { CheckTarget } from "../source/mod.ts";
import type { SegmentMap } from "./map.ts";
import type { CellDescription, PageSummary, RecordDescription } from "./pages/describe.ts";
import type { Problem } from "./problem.ts";
import type { SegmentSummary } from "./summary.ts";

/** What every report says about the thing that was looked at. */
export interface Inspected {
  kind: "store" | "archive" | "segment" | "pages";
  /** Fit for messages: a URL has lost its password and its query. */
  path: string;
  /** False if the content is encrypted and there was no key, so that only its structure shows. */
  contentRead: boolean;
}

export function inspected({ kind, path, log }: CheckTarget): Inspected {
  return { kind, path, contentRead: log?.encryption.usable ?? true };
}

export interface LogInspection {
  createdMs: number;
  /** Counts that rise when the history, the files or the data key change. */
  generations: { history: number; branch: number; rewrite: number; key: number };
  settings: Settings;
  firstLsn: number;
  lastLsn: number;
  durableLsn: number;
  entries: number;
  segments: SegmentSummary[];
  /** Empty without the key. */
  topics: { name: string; entries: number; bytes: number }[];
  gaps: Gap[];
}

/** What the header of a page file says. */
export interface PageFileInspection {
  storeId: string;
  cipher?: CipherName;
  epoch: number;
  pageCount: number;
  freelistHead: number;
  freePages: number;
  rootPage: number;
  rootLevel: number;
  rows: number;
  checkpointLsn: number;
  checkpointInProgress: boolean;
  /** A transaction that was open at the checkpoint, of which the pages hold a part. */
  openTransaction?: number;
}

export interface Inspection extends Inspected {
  formatVersion: number;
  storeId?: string;
  cipher?: CipherName;
  /** Whether an encrypted store is locked by a passphrase, and not by a key. */
  hasPassphrase: boolean;
  /** Of segments and pages. */
  bytes: number;
  /** Undefined for a page file. */
  log?: LogInspection;
  /** Undefined for a segment or an archive. */
  pages?: PageFileInspection;
  /** These three are empty without the key. */
  tables: { name: string; rows: number }[];
  blocks: number;
  cursors: CursorInfo[];
  /** Who erased, trimmed or re-keyed. Undefined without the key. */
  operations?: Operation[];
  /** Why the oldest segment cannot be removed yet. */
  oldestHeldBy?: { reason: string; message: string };
  quarantine: { files: number; bytes: number };
  /** Only the damage that was met on the way. `verify` reads everything. */
  problems: Problem[];
  warnings: Problem[];
}

export interface MapInspection extends Inspected {
  segments: SegmentMap[];
  /** By page number: each page's type, and the percentage of it that is in use. */
  pages?: { file: string; types: PageSummary["type"][]; fills: number[] };
  checkpointLsn?: number;
  problems: Problem[];
  unlisted: number;
  warnings: Problem[];
}

export interface PageInspection extends Inspected, PageSummary {
  file: string;
  /** The page as it is stored, and where. */
  stored: Buffer;
  offset: number;
  /** For page 0: the header in force, which comes from a copy if the page is damaged. */
  header?: PageFileInspection;
  /** For other pages; as stored, even if damaged. */
  fields?: {
    checksum: number;
    lsn: number;
    epoch: number;
    level: number;
    usedBytes: number;
    next: number;
    cellCount: number;
    cipher?: CipherName;
  };
  /** For a sound leaf or branch that can be decrypted. */
  cells?: CellDescription[];
}

/** A frame of the log, which is the unit that has a checksum. */
export interface ListedFrame {
  type: "frame";
  file: string;
  offset: number;
  timeMs: number;
  /** "entries", "records", "mark", "gap" or "seal". */
  kind: string;
  /** Undefined if it takes no LSN. */
  lsns?: { firstLsn: number; lastLsn: number };
  entries: number;
  serial: number;
  length: number;
  flags: string[];
  /** In a list of frames, the whole frame as it is stored. In a list of records, its body. */
  bytes: Buffer;
  /** For a segment's first frame in a list of frames: the bytes before it. */
  segmentHeader?: Buffer;
}

export interface ListedDamage {
  type: "damage";
  problem: Problem;
  /** The first of the damaged bytes, if their file is there. */
  bytes?: Buffer;
}

/** Without the key, a list has frames in the place of entries and table records. */
export type ListedRecord =
  & { file: string; offset: number; timeMs: number; lsn?: number; bytes?: Buffer }
  & (
    | {
      type: "entry";
      topic: string;
      bytes: Buffer;
      expiresMs?: number;
      principal?: string;
      requestId?: string;
    }
    | { type: "erased" }
    | { type: "record"; record: RecordDescription }
    /** The position is undefined if the cursor was deleted. */
    | { type: "cursor"; name: string; position: number | undefined }
    | { type: "checkpoint"; openTransaction: number | undefined }
    | { type: "gap"; gap: Gap }
    | ListedFrame
  );

/** A list that is read as it is iterated. An item's bytes are valid only until the next item. */
export interface Listing<Item> extends Inspected, Iterable<Item | ListedDamage>, AsyncDisposable {
  /** The highest LSN in the log. */
  lastLsn: number;
  close(): Promise<void>;
}
