// SQLite. Beside a database X lie its log, X-wal, and X-shm, an index that is rebuilt after a crash.
import { lstatSync, realpathSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { isKind, shellWord, WalError } from "../../errors.ts";
import { counted } from "../../units.ts";
import { quoted } from "../decode/fields.ts";
import { FileByFile } from "../files/file_by_file.ts";
import { isFile, namesIn, neededFileNotice, statOf } from "../files/listing.ts";
import { OpenFiles, readHead } from "../files/log_file.ts";
import { isLockedHere } from "../files/owner.ts";
import type { Fields, Flaw, Location, LogFormat, Summariser } from "../format.ts";
import {
  copiedFrames,
  DATABASE_MAGIC,
  DatabaseView,
  pendingFrames,
  tablesOfPages,
} from "./database.ts";
import { frameOffset, framesFrom, hasMagic, readHeader } from "./frames.ts";
import { databaseOf, rewriteLog, SqliteReading } from "./reader.ts";

function isDatabase(path: string): boolean {
  if (!isFile(path)) return false;
  return isLockedHere(path) || readHead(path, 16).toString("latin1") === DATABASE_MAGIC;
}

function claims(path: string): boolean {
  if (/-(wal|shm)$/.test(path)) return isDatabase(path.slice(0, -4));
  return isFile(`${path}-wal`) && (isDatabase(path) || hasMagic(readHead(`${path}-wal`, 4)));
}

function findAt(given: string): Location {
  // SQLite keeps the log beside the file that a link points to.
  const path = !given.endsWith("-wal") && lstatSync(given).isSymbolicLink()
    ? realpathSync(given)
    : given;
  const isLog = path.endsWith("-wal") ||
    !(isFile(`${path}-wal`) || /-shm$/.test(path) || isDatabase(path));
  const wal = isLog ? path : `${path.replace(/-shm$/, "")}-wal`;
  const database = databaseOf(wal);
  return {
    system: "SQLite",
    root: dirname(wal),
    // A database that was closed cleanly has no log, and that is as good as an empty one.
    members: isFile(wal) ? [{ path: wal, rank: 0 }] : [],
    lockFiles: database === wal ? [] : [`${database}-shm`, database],
    flaws: database === wal ? [] : emptyFileNotices(database, wal),
  };
}

/** The index may be stale, so what it says of a log that is gone is only a warning. */
function emptyFileNotices(database: string, wal: string): Flaw[] {
  const isLogEmpty = (): boolean => !statOf(wal)?.size;
  if (!isLogEmpty()) {
    const description = "the database is empty, so SQLite would delete its log";
    return statOf(database)?.size === 0 ? [neededFileNotice(database, description)] : [];
  }
  const frames = pendingFrames(wal);
  // A running owner may have written its first frames since we looked.
  if (frames === 0 || !isLogEmpty()) return [];
  const description = `the log is missing or empty, but ${basename(database)}-shm lists ` +
    `${counted(frames, "frame")} that no checkpoint has copied to the database`;
  return [neededFileNotice(wal, description)];
}

function findIn(directory: string): Location | undefined {
  const logs = namesIn(directory).filter((name) => name.endsWith("-wal"))
    .map((name) => join(directory, name))
    .filter((path) => isFile(path) && (claims(path) || hasMagic(readHead(path, 4))));
  if (logs.length <= 1) return logs[0] === undefined ? undefined : findAt(logs[0]);
  const names = logs.slice(0, 5).map((path) => shellWord(basename(databaseOf(path)))).join(", ");
  const message = `${directory} holds the logs of several SQLite databases (${names}); name one`;
  throw new WalError("invalid", message, { file: directory });
}

/** Runs `look` on the database as of a commit. Undefined if the database or the log is unusable. */
function withView<T>(
  log: Location,
  commits: number,
  look: (view: DatabaseView) => T,
): T | undefined {
  const path = log.members[0]?.path;
  const files = new OpenFiles();
  try {
    if (!path || databaseOf(path) === path || !isFile(databaseOf(path))) return undefined;
    const wal = files.open(path);
    const header = readHeader(wal);
    return header && look(new DatabaseView(files.open(databaseOf(path)), wal, header, commits));
  } catch (error) {
    if (isKind(error, "locked")) return undefined;
    throw error;
  } finally {
    files.closeAll();
  }
}

function summariser(log: Location): Summariser {
  const tables = withView(log, Infinity, tablesOfPages);
  const totals = { commits: 0, uncommitted_frames: 0, database_pages: null as number | null };
  return {
    add(fields, count): void {
      if (tables) {
        count("tables", quoted(tables.get(fields.page as number) ?? "(free or uncommitted)"));
      }
      count("pages", String(fields.page));
      totals.uncommitted_frames++;
      if (!fields.commit) return;
      totals.commits++;
      totals.uncommitted_frames = 0;
      totals.database_pages = fields.pages_after as number;
    },
    facts() {
      const files = new OpenFiles();
      try {
        const wal = log.members[0] && files.open(log.members[0].path);
        const header = wal && readHeader(wal);
        if (!header) return totals;
        let [current, stale] = [0, 0];
        for (const frame of framesFrom(wal, header, 1)) frame.isCurrent ? current++ : stale++;
        const copied = copiedFrames(wal.path, header);
        return {
          ...totals,
          page_size: header.pageBytes,
          frames_not_checkpointed: copied === undefined ? null : Math.max(0, current - copied),
          stale_frames: stale,
        };
      } finally {
        files.closeAll();
      }
    },
  };
}

function describe({ frame, page, commit, transaction, pages_after }: Fields): string {
  const ending = commit ? ` commit ${transaction}, database of ${pages_after} pages` : "";
  return `frame ${frame} page ${page}${ending}`;
}

function objectionToCut(log: Location, flaw: Flaw): string | undefined {
  const isOvertaken = withView(
    log,
    Infinity,
    (view) => frameOffset(view.header, view.lastFrame + 1) <= flaw.offset && view.isOvertaken(),
  );
  return isOvertaken
    ? "a checkpoint has already put later pages in the database, so it would mix two states"
    : undefined;
}

export const sqlite: LogFormat = {
  recognises: (head) => hasMagic(head) || head.toString("latin1", 0, 16) === DATABASE_MAGIC,
  claims,
  findIn,
  findAt,
  reader: (files) => new FileByFile(files, new SqliteReading(files)),
  describe,
  summariser,
  positionName: "frame",
  rewrite: rewriteLog,
  isChained: true,
  objectionToCut,
  lastResort: "`{ truncate }` keeps the commits before the damage, as SQLite itself would",
};
