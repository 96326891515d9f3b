// Redis and Valkey. Up to Redis 6.2 the log is one file. Later it is a directory with a manifest,
// whose lines, such as `file NAME seq 1 type b`, name a base (b), increments (i) and history (h).
import { basename, dirname, join, resolve } from "node:path";
import { WalError } from "../../errors.ts";
import { KIB, MIB } from "../../limits.ts";
import { quoted } from "../decode/fields.ts";
import { FileByFile } from "../files/file_by_file.ts";
import {
  hasBytes,
  isFile,
  loneMember,
  namesIn,
  neededFileNotice,
  statOf,
} from "../files/listing.ts";
import { readHead } from "../files/log_file.ts";
import type { Fields, Flaw, Location, LogFormat, Member, Summariser } from "../format.ts";
import { RedisReading } from "./reader.ts";
import { describeSnapshot, startsSnapshot } from "./snapshot.ts";

const MANIFEST_START = /^(#.*\n)*file .* seq \d+ type [bih]/;
/** Commands whose first argument is not a key. */
const KEYLESS =
  /^(SELECT|MULTI|EXEC|FLUSHDB|FLUSHALL|SWAPDB|SCRIPT|FUNCTION|EVAL|EVALSHA|PUBLISH)$/;

function recognises(head: Buffer): boolean {
  const text = head.toString("latin1", 0, KIB);
  return startsSnapshot(head) || MANIFEST_START.test(text) ||
    /^(#TS:\d+\r\n)?\*\d+\r\n\$\d+\r\n/.test(text);
}

/** A name with spaces or unusual bytes is written in double quotes, with C's escapes. */
function unquoted(word: string): string {
  const controls: Record<string, string> = { n: "\n", r: "\r", t: "\t", a: "\x07", b: "\b" };
  const text = !word.startsWith('"') ? word : word.slice(1, -1).replace(
    /\\(?:x([\da-f]{2})|(.))/gi,
    (_, hex, letter) => hex ? String.fromCharCode(parseInt(hex, 16)) : controls[letter] ?? letter,
  );
  return Buffer.from(text, "latin1").toString();
}

function readManifest(path: string): { members: Member[]; flaws: Flaw[] } {
  const members: Member[] = [];
  const flaws: Flaw[] = [];
  let offset = 0;
  for (const line of readHead(path, MIB).toString("latin1").split("\n")) {
    const at = { file: path, offset, end: offset += line.length + 1 };
    if (line.trim() === "" || line.startsWith("#")) continue;
    const words = (line.match(/"(?:\\.|[^"\\])*"|\S+/g) ?? []).map(unquoted);
    const valueOf = (key: string) =>
      words.find((_, index) => index % 2 === 1 && words[index - 1] === key) ?? "";
    const [name, type] = [valueOf("file"), valueOf("type")];
    if (/^(\.*)$|[/\0]/.test(name) || !/^\d+$/.test(valueOf("seq")) || !/^[bih]$/.test(type)) {
      const description = "a line of the manifest cannot be read; write it again by hand";
      flaws.push({
        severity: "damage",
        kind: "bad-manifest",
        ...at,
        description,
        onStart: "refuses",
      });
    } else if (type !== "h") {
      const rank = type === "b" ? 0 : Number(valueOf("seq"));
      const file = join(dirname(path), name);
      const description = "the manifest names this file, but it is missing";
      const missing = isFile(file) ? undefined : { lastRank: rank, description, isListed: true };
      members.push({ path: file, rank, missing });
    }
  }
  // The reader finds an empty snapshot only if records follow it. A truncating repair leaves one too.
  const snapshot = members.find(({ path, missing }) => !missing && path.endsWith(".rdb"));
  if (snapshot && !members.some(hasBytes)) {
    const description = "the snapshot is empty, so the keys that it held are gone";
    flaws.push(neededFileNotice(snapshot.path, description));
  }
  if (members.length + flaws.length === 0) {
    const description = "the manifest names no file; write it again by hand";
    const at = { file: path, offset: 0, end: 0 };
    flaws.push({
      severity: "damage",
      kind: "bad-manifest",
      ...at,
      description,
      onStart: "refuses",
    });
  }
  return { members: members.sort((a, b) => a.rank - b.rank), flaws };
}

function manifestsIn(directory: string): string[] {
  return namesIn(directory).filter((name) =>
    name.endsWith(".manifest") && !name.startsWith("temp-")
  )
    .map((name) => join(directory, name))
    .filter((path) =>
      isFile(path) && (path.endsWith(".aof.manifest") || recognises(readHead(path, KIB)))
    );
}

function snapshotOf([base]: Member[]): ReturnType<typeof describeSnapshot> | undefined {
  const head = base && isFile(base.path) ? readHead(base.path, KIB) : undefined;
  return head && startsSnapshot(head) ? describeSnapshot(head) : undefined;
}

function systemOf(members: Member[]): string {
  return snapshotOf(members)?.server?.startsWith("Valkey") ? "Valkey" : "Redis";
}

function fromManifest(path: string): Location {
  const { members, flaws } = readManifest(path);
  const root = basename(dirname(path)) === "appendonlydir"
    ? join(dirname(path), "..")
    : dirname(path);
  return { system: systemOf(members), root, members, flaws, lockFiles: [] };
}

function findAt(path: string): Location {
  if (path.endsWith(".manifest")) return fromManifest(path);
  const whole = manifestsIn(dirname(path)).map(fromManifest)
    .find(({ members }) => members.some((member) => member.path === join(path)));
  const { members, continues } = loneMember(path, whole?.members ?? []);
  const lockFiles = whole?.members.slice(-1).map((member) => member.path) ?? [];
  return {
    system: systemOf(members),
    root: whole?.root ?? dirname(path),
    members,
    continues,
    lockFiles,
  };
}

/** The files of a log whose manifest is gone. Redis would start empty, and may write over them. */
function withoutManifest(directory: string): Location | undefined {
  const folder = basename(resolve(directory)) === "appendonlydir"
    ? directory
    : join(directory, "appendonlydir");
  const stem = namesIn(folder).map((name) => /^(?!temp-)(.+)\.\d+\.incr\.aof$/.exec(name)?.[1])
    .find((name) => name !== undefined);
  const file = join(folder, `${stem}.manifest`);
  if (stem === undefined || isFile(file)) return undefined;
  const flaw: Flaw = {
    severity: "damage",
    kind: "missing-file",
    file,
    offset: 0,
    end: 0,
    description:
      "the manifest is missing, so Redis would start with no keys; write it again by hand",
    onStart: "stops",
  };
  return { system: "Redis", root: join(folder, ".."), members: [], flaws: [flaw], lockFiles: [] };
}

function findIn(directory: string): Location | undefined {
  const paths = namesIn(directory).map((name) => join(directory, name));
  // The directory's name can be configured, and others beside it may be closed to us.
  const below = paths.filter((path) => statOf(path)?.isDirectory() && !path.endsWith("quarantine"))
    .slice(0, 64).flatMap((path) => {
      try {
        return manifestsIn(path);
      } catch {
        return [];
      }
    });
  const own = manifestsIn(directory);
  const singles = paths.filter((path) =>
    path.endsWith(".aof") && !basename(path).startsWith("temp-") && isFile(path)
  );
  const unlisted = own.length + below.length === 0 && withoutManifest(directory);
  if (unlisted) return unlisted;
  const logs = [own, below, singles].find((list) => list.length > 0) ?? [];
  if (logs.length > 1) {
    const message = `${directory} holds several Redis logs, such as ${logs[0]} and ${
      logs[1]
    }; name one`;
    throw new WalError("invalid", message, { file: directory });
  }
  if (logs.length === 0) return undefined;
  return logs === below ? { ...findAt(logs[0]), root: directory } : findAt(logs[0]);
}

function wordsOf({ command, command_base64 }: Fields, most = Infinity): string[] {
  return ((command ?? command_base64) as string[]).slice(0, most)
    .map((word) => quoted(command ? word : Buffer.from(word, "base64")));
}

function summariser({ members }: Location): Summariser {
  const times: { first_time: unknown; last_time: unknown } = { first_time: null, last_time: null };
  let transactions = 0;
  return {
    add(fields, count): void {
      const [word, key] = wordsOf(fields, 2);
      const name = word.toUpperCase();
      count("commands", name);
      count("databases", String(fields.db));
      if (key !== undefined && !KEYLESS.test(name)) count("keys", key);
      if (name === "EXEC") transactions++;
      times.first_time ??= times.last_time = fields.time ?? null;
      times.last_time = fields.time ?? times.last_time;
    },
    facts() {
      const snapshot = snapshotOf(members);
      return {
        transactions,
        ...times as Record<string, string | null>,
        written_by: snapshot?.server ? quoted(snapshot.server).replaceAll('"', "") : null,
        earlier_keys_in_a_snapshot: snapshot?.isEmpty === false,
      };
    },
  };
}

export const redis: LogFormat = {
  recognises,
  claims: (path) => /\.(aof|aof\.manifest|base\.rdb)$/.test(path),
  findIn,
  findAt,
  reader: (files) => new FileByFile(files, new RedisReading(files)),
  describe: (fields) => `db${fields.db} ${wordsOf(fields).join(" ")}`,
  summariser,
  positionName: "record",
  importAs: "entries",
  importOmission: ({ members }) =>
    snapshotOf(members)?.isEmpty === false
      ? "left out the keys in the snapshot that the log starts from"
      : undefined,
  lastResort: "restore the file from a backup, or let the server sync from a replica",
  salvageNote: "A lost SELECT or DEL changes what the commands after it do. Check the keys that " +
    "were written around the damage.",
  blindSpot: "Commands have no checksum, so a changed key or value cannot be seen.",
};
