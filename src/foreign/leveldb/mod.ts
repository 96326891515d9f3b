// LevelDB and RocksDB. The logs are `NNNNNN.log`; gaps in their numbers and empty logs are normal.
import { basename, dirname, join } from "node:path";
import { KIB, MIB } from "../../limits.ts";
import { ByteReader, unlessMalformed } from "../decode/byte_reader.ts";
import { words } from "../decode/fields.ts";
import { Fragments, reframe } from "../decode/fragments.ts";
import { FileByFile } from "../files/file_by_file.ts";
import {
  hasBytes,
  isFile,
  loneMember,
  namesIn,
  neededFileNotice,
  numberedFiles,
} from "../files/listing.ts";
import { LogFile, readHead } from "../files/log_file.ts";
import type { Fields, Flaw, Location, LogFormat, Member, Summariser } from "../format.ts";
import { LevelDbFraming } from "./framing.ts";
import { framingOf, LevelDbReading } from "./reader.ts";
import { importLines } from "./rows.ts";

const LOG_NAME = /^(\d{6,})\.log$/;

/** There is no magic number, so a log is known by its first fragment's checksum. */
function recognises(head: Buffer): boolean {
  const fragments = new Fragments(new LogFile("", [], head), new LevelDbFraming());
  return !fragments.check(0) && fragments.header.dataBytes > 0;
}

function isDatabase(directory: string): boolean {
  const current = join(directory, "CURRENT");
  return isFile(current) && readHead(current, 9).toString("latin1") === "MANIFEST-";
}

function manifestOf(root: string): string | undefined {
  if (!isDatabase(root)) return undefined;
  const name = readHead(join(root, "CURRENT"), 64).toString("latin1").trim();
  return namesIn(root).includes(name) ? join(root, name) : undefined;
}

function newestOptions(directory: string): string | undefined {
  return numberedFiles(directory, /^OPTIONS-(\d+)$/).at(-1)?.path;
}

function locationOf(root: string, members: Member[]): Location {
  const isRocksDb = newestOptions(root) || isFile(join(root, "IDENTITY"));
  const system = isRocksDb ? "RocksDB" : isDatabase(root) ? "LevelDB" : "LevelDB or RocksDB";
  const manifest = manifestOf(root);
  const flaws = manifestNotices(root, manifest);
  return { system, root, members, manifest, flaws, lockFiles: [join(root, "LOCK")] };
}

/** The logs can be read and repaired without a manifest, but the database cannot be opened. */
function manifestNotices(root: string, manifest: string | undefined): Flaw[] {
  const effect = "so the database cannot be opened";
  if (manifest) {
    const isSound = hasBytes({ path: manifest, rank: 0 });
    return isSound ? [] : [neededFileNotice(manifest, `the manifest is empty, ${effect}`)];
  }
  const current = join(root, "CURRENT");
  if (isDatabase(root)) {
    return [neededFileNotice(current, `the manifest that it names is missing, ${effect}`)];
  }
  return namesIn(root).some((name) => /^MANIFEST-\d+$/.test(name))
    ? [neededFileNotice(current, `the file is missing or names no manifest, ${effect}`)]
    : [];
}

function findIn(directory: string): Location | undefined {
  let members = numberedFiles(directory, LOG_NAME);
  if (!isDatabase(directory)) {
    const isLog = members.some(({ path }) => recognises(readHead(path, 32 * KIB)));
    return isLog ? locationOf(directory, members) : undefined;
  }
  // A copy of a database still names the original's `wal_dir`, so logs in the directory come first.
  const options = members.length === 0 && newestOptions(directory);
  const walDirectory = options && /^\s*wal_dir=(.+)$/m.exec(readHead(options, MIB).toString())?.[1];
  if (walDirectory) members = numberedFiles(walDirectory, LOG_NAME);
  const location = locationOf(directory, members);
  return { ...location, ...withoutNeededLog(location, walDirectory || directory) };
}

/** LevelDB always has the log that its manifest names. A checkpoint of RocksDB may have none. */
function withoutNeededLog(
  { system, root, members }: Location,
  directory: string,
): Partial<Location> {
  const rank = oldestUnflushedLog(root) ?? 0;
  const path = join(directory, `${String(rank).padStart(6, "0")}.log`);
  if (rank === 0 || isFile(path)) return {};
  if (system === "LevelDB") {
    const missing = {
      lastRank: rank,
      description: "the manifest names this log, but it is missing",
    };
    return { members: [...members, { path, rank, missing }].sort((a, b) => a.rank - b.rank) };
  }
  if (members.some((member) => member.rank >= rank)) return {};
  const description = "there is no log, so only what had been flushed to tables is here";
  return {
    flaws: [{ severity: "notice", kind: "no-log", file: root, offset: 0, end: 0, description }],
  };
}

const EDIT = { comparator: 1, logNumber: 2, oldestLogNeeded: 10 };
/** The tags of a manifest's edits that come before its lists of files, each with one number. */
const NUMBER_TAGS = [EDIT.logNumber, 3, 4, 9, EDIT.oldestLogNeeded, 203];

/** The number of the oldest log whose records are not all in tables yet, by the manifest. */
function oldestUnflushedLog(root: string): number | undefined {
  const manifest = manifestOf(root);
  if (!manifest) return undefined;
  const latest = new Map<number, number>();
  const file = new LogFile(manifest);
  try {
    const edits = new Fragments(file, new LevelDbFraming());
    for (let offset = 0; !edits.read(offset); offset = edits.end) {
      unlessMalformed(() => {
        for (const reader = new ByteReader(edits.payload); !reader.isDone;) {
          const tag = reader.varint();
          if (tag === EDIT.comparator) reader.skipString();
          else if (NUMBER_TAGS.includes(tag)) latest.set(tag, reader.varint());
          else break;
        }
      });
    }
  } finally {
    file.close();
  }
  return latest.get(EDIT.oldestLogNeeded) ?? latest.get(EDIT.logNumber);
}

function summariser(log: Location): Summariser {
  return {
    add(fields, count): void {
      count("operations", String(fields.op));
      const [key] = words(fields, "key");
      if (key === undefined) return;
      count("keys", key);
      count("column_families", String(fields.column_family ?? 0));
    },
    facts() {
      const oldest = oldestUnflushedLog(log.root);
      const unflushed = log.members.filter(({ rank }) => rank >= (oldest ?? Infinity));
      const names = unflushed.map(({ path }) => basename(path)).join(" ") || "none";
      return { logs_not_flushed_to_tables: oldest === undefined ? null : names };
    },
  };
}

function describe(fields: Fields): string {
  const family = fields.column_family === undefined ? [] : [`family=${fields.column_family}`];
  const strings = words(fields, "xid", "key", "end", "value");
  return [fields.sequence ?? "-", fields.op, ...family, ...strings].join(" ");
}

export const leveldb: LogFormat = {
  recognises,
  claims: (path) => LOG_NAME.test(basename(path)) && findIn(dirname(path)) !== undefined,
  findIn,
  findAt: (path) => ({
    ...locationOf(dirname(path), []),
    ...loneMember(path, numberedFiles(dirname(path), LOG_NAME)),
  }),
  reader: (files) => new FileByFile(files, new LevelDbReading(files)),
  describe,
  summariser,
  positionName: "sequence",
  rewrite: (file, steps, write) => void reframe(framingOf(file), steps, write),
  importAs: importLines,
  importOmission: () =>
    "the log holds only recent changes, and not the keys that are already in table files",
  lastResort: "restore the database from a backup, or from a replica",
  salvageNote:
    "A lost put leaves its key with the value before, and a lost delete brings its key " +
    "back. If RocksDB has a track_and_verify_wals option on, it may refuse a log that has become " +
    "shorter: turn the option off for one start.",
};
