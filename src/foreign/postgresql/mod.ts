// PostgreSQL. The log is the segments in `pg_wal/`, or in an archive of them.
import { basename, dirname, join, resolve } from "node:path";
import { isFile, loneMember, neededFileNotice } from "../files/listing.ts";
import { readHead } from "../files/log_file.ts";
import type { Fields, Location, LogFormat, Member, Summariser } from "../format.ts";
import { PostgresReader } from "./reader.ts";
import {
  formatLsn,
  geometryIn,
  geometryOf,
  LONG_HEADER,
  parseLsn,
  readControl,
  readU64,
  SEGMENT_NAME,
  segmentNumber,
  segmentsIn,
  VERSIONS,
} from "./segments.ts";

/** More open transactions than this are a log whose ends are missing, and are not counted. */
const MOST_OPEN = 100_000;

function rootOf(directory: string): string {
  return basename(resolve(directory)) === "pg_wal" ? dirname(resolve(directory)) : directory;
}

function locationOf(root: string, members: Member[]): Location {
  const pidFile = { path: join(root, "postmaster.pid"), programs: ["postgres", "postmaster"] };
  const flaws = isFile(join(root, "PG_VERSION")) && !readControl(root)
    ? [neededFileNotice(
      join(root, "global/pg_control"),
      "the file is missing or cut short, and PostgreSQL does not start without it",
    )]
    : [];
  return { system: "PostgreSQL", root, members, lockFiles: [], pidFile, flaws };
}

function findIn(directory: string): Location | undefined {
  const inside = segmentsIn(join(directory, "pg_wal"), directory);
  if (inside.length > 0) return locationOf(directory, inside);
  const here = segmentsIn(directory, rootOf(directory));
  return here.length > 0 ? locationOf(rootOf(directory), here) : undefined;
}

/** A segment that has been renamed still says in its first page where it belongs. */
function findAt(path: string): Location {
  const root = rootOf(dirname(path));
  const { segmentBytes, isLittleEndian } = geometryOf([path], root);
  const head = readHead(path, LONG_HEADER);
  const stated = geometryIn(head)
    ? Math.floor(readU64(head, 8, isLittleEndian) % 2 ** 53 / segmentBytes)
    : 0;
  const rank = SEGMENT_NAME.test(basename(path))
    ? segmentNumber(basename(path), segmentBytes)
    : stated;
  const siblings = segmentsIn(dirname(path), root).filter((member) => !member.missing);
  // Segments that wait for reuse have later names, but the log does not go on in them.
  const written = siblings.filter((member) => {
    const start = readHead(member.path, LONG_HEADER);
    return member.rank === rank ||
      (start.length === LONG_HEADER &&
        readU64(start, 8, isLittleEndian) === member.rank * segmentBytes);
  });
  const { continues } = loneMember(path, written);
  return {
    ...locationOf(root, [{ path, rank }]),
    continues,
    isLone: true,
    lockFiles: siblings.map((member) => member.path),
  };
}

function describe({ lsn, rmgr, type, xid, length, blocks, time, redo }: Fields): string {
  const changed = ((blocks ?? []) as Fields[])
    .map(({ relation, block, image }) => ` ${relation}:${block}${image ? "+image" : ""}`);
  const details = `${time ? ` ${time}` : ""}${redo ? ` redo=${redo}` : ""}${changed.join("")}`;
  return `${lsn} ${rmgr}/${type} xid=${xid} length=${length}${details}`;
}

function summariser({ members, root }: Location): Summariser {
  const open = new Set<unknown>();
  const totals = { commits: 0, aborts: 0, page_images: 0 };
  const times = {
    first_commit_time: null as string | null,
    last_commit_time: null as string | null,
  };
  let [redo, last] = [undefined as string | undefined, "0/0"];
  return {
    add(fields, count): void {
      const { rmgr, type, xid, time } = fields as Record<string, string>;
      count("record_types", `${rmgr}/${type}`);
      const blocks = (fields.blocks ?? []) as Fields[];
      if (blocks.length > 0) count("relations", String(blocks[0].relation));
      totals.page_images += blocks.filter(({ image }) => image).length;
      redo = fields.redo as string | undefined ?? redo;
      last = fields.lsn as string;
      if (time === undefined) return void (xid && open.size < MOST_OPEN && open.add(xid));
      open.delete(xid);
      if (type.startsWith("ABORT")) return void totals.aborts++;
      totals.commits++;
      times.first_commit_time ??= time;
      times.last_commit_time = time;
    },
    facts: () => ({
      version: VERSIONS[geometryOf(members.map(({ path }) => path).filter(isFile), root).magic] ??
        null,
      ...totals,
      ...times,
      // A subtransaction ends with its parent, under the parent's id.
      transactions_and_subtransactions_without_an_end: open.size,
      last_checkpoint_redo: redo ?? null,
      bytes_since_the_checkpoint: redo ? Math.max(0, parseLsn(last)! - parseLsn(redo)!) || 0 : null,
    }),
  };
}

export const postgresql: LogFormat = {
  recognises: (head) => geometryIn(head) !== undefined,
  claims: (path) => SEGMENT_NAME.test(basename(path)),
  findIn,
  findAt,
  reader: (files) => new PostgresReader(files),
  describe,
  summariser,
  positionName: "LSN",
  parsePosition: parseLsn,
  formatPosition: formatLsn,
  isChained: true,
  keepsSize: true,
  objectionToCut: () =>
    "later records depend on earlier ones, and the data files may be ahead of a cut",
  lastResort:
    "take the same segment from the WAL archive or a standby, or restore a base backup; " +
    "do not run pg_resetwal",
};
