// What a format has to provide. Everything else (finding the format, reports, the map, repair plans
// and the quarantine) is shared, so a new format is one folder and one line in `formats.ts`.
import type { LineShape } from "./decode/json_lines.ts";
import type { LogFile, OpenFiles, Patch } from "./files/log_file.ts";

export interface LogFormat {
  /** Whether these first bytes of a file show that it is a log of this format. */
  recognises(head: Buffer): boolean;
  /** Whether a file's name or neighbours show it, for a file whose first bytes are damaged. */
  claims?(path: string): boolean;
  /** The log in this directory, or in the usual place below it. */
  findIn(directory: string): Location | undefined;
  /** The log that is this one file. */
  findAt(path: string): Location;
  reader(files: OpenFiles, options: { showSecrets?: boolean }): LogReader;
  /** A record as one readable line. */
  describe(fields: Fields): string;
  summariser(log: Location): Summariser;
  /** What a record's position is called: "frame", "sequence" and so on. */
  positionName: string;
  /** Reads a position that is not written as a plain number. Undefined if the text is not one. */
  parsePosition?(text: string): number | undefined;
  formatPosition?(position: number): string;
  /** Writes a file again without its flaws. By default their bytes are simply left out. */
  rewrite?(file: LogFile, steps: Iterable<Step>, write: (bytes: Uint8Array) => void): void;
  /** Each record's checksum or link depends on the one before, so a foreign record cannot pass. */
  isChained?: boolean;
  /** The owner makes its files at their full size, so a cut fills the rest with zeros. */
  keepsSize?: boolean;
  /** Its files may be compressed whole. Offsets are then those of the expanded content. */
  mayBeCompressed?: boolean;
  /** Why the log must not be cut at this flaw, if it must not. */
  objectionToCut?(log: Location, flaw: Flaw): string | undefined;
  /**
   * What `import` makes of the log: an entry for each record, the lines that this function gives,
   * or the records themselves in a format that it reads already. Undefined if it has no meaning.
   */
  importAs?: "entries" | "itself" | ((source: ImportSource) => Iterable<Fields>);
  /** What the system holds outside the records, and an import therefore lacks. */
  importOmission?(log: Location): string | undefined;
  /** For a log of JSON Lines, which `append` can add to. */
  lineWriter?: LineWriter;
  /** What this system's operators do where no safe repair exists. */
  lastResort: string;
  /** What the user should know after records have been dropped from the middle of the log. */
  salvageNote?: string;
  /** What `verify` cannot see in this format. */
  blindSpot?: string;
}

/** One file of a log, or a stretch of files that should be there and are not. */
export interface Member {
  path: string;
  /** Rises from the oldest file to the newest. */
  rank: number;
  /** Set if the files from `rank` to `lastRank` are missing. */
  missing?: Gap;
}

export interface Gap {
  lastRank: number;
  description: string;
  pathOf?(rank: number): string;
  /** A manifest names the file, so it has to exist even if the log is cut before it. */
  isListed?: boolean;
  /** The file is there, but it holds nothing, and its owner never leaves it so. */
  isEmpty?: boolean;
  /** What the owner would do, if that is not what it does for any other missing file. */
  onStart?: Flaw["onStart"];
  /** Where only a copy can tell which files are missing: those of its files, each with its path here. */
  takeFrom?(copy: Member[]): { twin: Member; path: string }[];
}

/** Where a log lies. */
export interface Location {
  /** The owning system's name, for messages. */
  system: string;
  /** The system's data directory, where the quarantine goes. */
  root: string;
  /** Oldest first. */
  members: Member[];
  /** Other files that the owner locks, or holds open, while it runs. */
  lockFiles: string[];
  /** A file whose first line is the owner's process id, and the names that the process may have. */
  pidFile?: { path: string; programs: string[] };
  /** True if one file was named, and later files of the same log lie beside it. */
  continues?: boolean;
  /** True if one file was named, so that the rest of the log is not looked for. */
  isLone?: boolean;
  /** The file that lists the members, in a system that has one. */
  manifest?: string;
  /** What is wrong with the files beside the log, such as those that list its members. */
  flaws?: Flaw[];
}

/** A reader keeps its place: each call goes on from where the last one stopped. */
export interface LogReader {
  read(log: Location): Iterable<Step>;
}

export type Step = Stretch | Flaw;

/** Sound bytes, holding any number of records. It is valid only until the next step is read. */
export interface Stretch {
  severity?: undefined;
  file: string;
  offset: number;
  end: number;
  count: number;
  /** How many of its records commit a transaction, in a format that marks commits. */
  commits?: number;
  /** Decodes the records, which `verify` does not need. */
  records(): Iterable<DecodedRecord>;
  /** For a format that frames its records afresh in a rewrite. */
  payloads?(): Iterable<{ bytes: Buffer; flags: number }>;
}

export type Fields = Record<string, unknown>;

export interface DecodedRecord {
  /** What `from` and `to` are compared with: a frame, sequence, index or LSN, or else a count. */
  position: number;
  offset: number;
  /** The bytes of log that the record takes, or its share of them. */
  bytes: number;
  /** The end of the batch that holds it, in a format that stores records together. */
  batchEnd?: number;
  /** As `replay --json` prints them. */
  fields: Fields;
  /** The system's own bookkeeping, which `inspect` uses and `replay` leaves out. */
  isNote?: boolean;
  /** Its stored bytes may hold a password. */
  isSecret?: boolean;
}

/** A place where the log is not as it should be. */
export interface Flaw {
  /** A `notice` names something that we cannot decode but that is not damage. */
  severity: "damage" | "torn" | "notice";
  /** A stable name, such as `bad-record`, `torn-tail` or `missing-file`. */
  kind: string;
  file: string;
  offset: number;
  /** Where sound bytes start again in this file, or else where the unsound ones end. */
  end: number;
  /** The rest of a flaw that runs on into later files. */
  continuation?: { file: string; end: number }[];
  description: string;
  /**
   * What the owner would do here if it were started now: refuse to start, ignore all the rest of the
   * log, skip to this offset, or not be affected.
   */
  onStart?: "refuses" | "stops" | "unaffected" | number;
  /**
   * Whether a rewrite may go past this damage: at no cost, at the cost of `loss`, or only with
   * `skipDamaged` as well. Undefined if that is never safe.
   */
  salvage?: "free" | "lossy" | "on-request";
  /** Sound records that no step gives, since the flaw keeps them from being read. */
  hidden?: { records: number; commits: number };
  /** Set if the log ends before a record that the owner needs. It tells that record in a copy. */
  isNeeded?(record: DecodedRecord): boolean;
  /** Why a torn tail may be more than a write that a crash cut short. */
  doubt?: string;
  /** What a free salvage does, as an instruction. */
  remedy?: string;
  /** The records in the flaw: their number if it is known, and otherwise an upper bound. */
  loss?: { records: number; isExact: boolean };
  /** Every small change that would make the failing record sound. */
  corrections?(): Correction[];
  /** Whoever reads the steps sets this after applying a correction, and the place is read again. */
  isCorrected?: boolean;
}

export interface Correction {
  patches: Patch[];
  /** As an instruction: "flip bit 3 of the byte at offset 70". */
  description: string;
  /** Other damage looks like this once in so many times. Undefined if the correction is certain. */
  mistakenOnceIn?: number;
}

export interface ImportSource {
  /** Gives the same records each time that it is called. */
  records(): Iterable<Fields>;
  warn(message: string): void;
}

export interface LineWriter {
  shape: LineShape;
  /** The record that holds `item`, and comes after `last`. */
  recordFor(item: Buffer, last: Fields | undefined, options: { collection?: string }): Fields;
}

/** Gathers what `inspect` says about a log. */
export interface Summariser {
  /** `count` adds the record to `name` in a list such as "keys" or "tables". */
  add(fields: Fields, count: (list: string, name: string) => void): void;
  /** By JSON field name. The names are also shown to people, with spaces for underscores. */
  facts(): Record<string, string | number | boolean | null>;
}
