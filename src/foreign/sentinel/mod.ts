// sentinel-wal. The live file is NAME.wal. Rotation renames it to NAME.SECONDS.wal, which is then
// compressed whole. A file is binary or JSON Lines, and only its content tells which.
import { isUtf8 } from "node:buffer";
import { basename, dirname, join } from "node:path";
import { WalError } from "../../errors.ts";
import { KIB } from "../../limits.ts";
import { TimeRange, timeText, words } from "../decode/fields.ts";
import { headText, LineReader, type LineShape } from "../decode/json_lines.ts";
import { contentHead, ExpandedReading } from "../files/expanded.ts";
import { FileByFile } from "../files/file_by_file.ts";
import { isFile, loneMember, namesIn } from "../files/listing.ts";
import { LogFile } from "../files/log_file.ts";
import type { Fields, Location, LogFormat, Member, Summariser } from "../format.ts";
import { BinaryReader, ENTRY_TYPES, searchBinary, startsBinary } from "./binary.ts";

const FILE_NAME = /^(.+?)(?:\.(\d+))?\.wal(\.(?:zst|gz|lz4|br|deflate))?$/;
const LIVE = Number.MAX_SAFE_INTEGER;
const HEAD_BYTES = 32 * KIB;

const sentinelLines: LineShape = {
  recordOf(
    { entry_type, transaction_id, collection, document_id, timestamp, data = null, ...others },
  ) {
    const isRecord = ENTRY_TYPES.includes(entry_type as string) &&
      Number.isSafeInteger(timestamp) &&
      [transaction_id, collection, document_id, data ?? ""].every((text) =>
        typeof text === "string"
      );
    const record = {
      entry_type,
      transaction_id,
      collection,
      document_id,
      timestamp,
      data,
      ...others,
    };
    return isRecord ? record : undefined;
  },
};

function isBinary(head: Buffer): boolean {
  return startsBinary(head) || searchBinary(new LogFile("", [], head), 0) !== undefined;
}

function recognises(head: Buffer): boolean {
  return searchBinary(new LogFile("", [], head), 0) !== undefined ||
    (startsBinary(head) && /^[ -~]+\0*$/.test(head.toString("latin1", 2, 34))) ||
    /^\{.*"(entry_type|transaction_id)": ?"/m.test(headText(head));
}

/** The logs in a directory by their names, each with its files oldest first. */
function logsIn(directory: string): Map<string, Member[]> {
  const names = namesIn(directory);
  const logs = new Map<string, Member[]>();
  for (const name of names) {
    const [, stem, seconds, compression] = FILE_NAME.exec(name) ?? [];
    const path = join(directory, name);
    // Where both are there, the compression was interrupted.
    const hasPlainTwin = compression && names.includes(name.slice(0, -compression.length));
    if (!stem || hasPlainTwin || !isFile(path)) continue;
    logs.set(stem, [...logs.get(stem) ?? [], { path, rank: seconds ? Number(seconds) : LIVE }]);
  }
  for (const members of logs.values()) members.sort((a, b) => a.rank - b.rank);
  return logs;
}

function locationOf(root: string, members: Member[]): Location {
  return { system: "sentinel", root, members, lockFiles: [] };
}

function findIn(directory: string): Location | undefined {
  for (const folder of [join(directory, ".wal"), directory]) {
    const logs = [...logsIn(folder)].filter(([stem, members]) =>
      stem === "transactions" || recognises(contentHead(members.at(-1)!.path, HEAD_BYTES))
    );
    if (logs.length === 1) return locationOf(folder, logs[0][1]);
    if (logs.length === 0) continue;
    const message = `${folder} holds several logs of sentinel-wal, such as ${logs[0][0]} and ${
      logs[1][0]
    }; name one file`;
    throw new WalError("invalid", message, { file: folder });
  }
}

function findAt(path: string): Location {
  const siblings = logsIn(dirname(path)).get(FILE_NAME.exec(basename(path))?.[1] ?? "") ?? [];
  return { ...locationOf(dirname(path), []), ...loneMember(path, siblings) };
}

function summariser(): Summariser {
  const times = new TimeRange();
  return {
    add(fields, count): void {
      const [collection, document] = words(fields, "collection", "document_id");
      times.add(fields.timestamp as number);
      count("record_types", String(fields.entry_type));
      count("collections", collection);
      if (fields.document_id !== "") count("documents", `${collection}/${document}`);
    },
    facts: () => times.facts(),
  };
}

function describe(fields: Fields): string {
  const texts = words(fields, "collection", "document_id", "data");
  return [timeText(fields.timestamp as number), fields.entry_type, ...texts].join(" ");
}

function newId(): string {
  return crypto.randomUUID().replaceAll("-", "");
}

function parsed(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

/** An item is a record, whose id and time may be left out, or else a document to insert. */
function recordFor(
  item: Buffer,
  _last: unknown,
  { collection = "default" }: { collection?: string },
): Fields {
  if (!isUtf8(item)) {
    throw new WalError("invalid", "sentinel's log holds only JSON, and an entry is not UTF-8");
  }
  const text = item.toString();
  const value = parsed(text) as Fields | null | undefined;
  const defaults = { transaction_id: newId(), collection, timestamp: Date.now() };
  if (value?.entry_type === undefined) {
    // Its recovery fails on data that is not JSON, so other text becomes a JSON string.
    const data = value === undefined ? JSON.stringify(text) : text;
    return sentinelLines.recordOf({
      ...defaults,
      entry_type: "Insert",
      document_id: newId(),
      data,
    })!;
  }
  const isMark = /^(Begin|Commit|Rollback)$/.test(String(value.entry_type));
  const data = typeof (value.data ?? "") === "string" ? value.data : JSON.stringify(value.data);
  const record = sentinelLines.recordOf({
    ...defaults,
    ...isMark && { document_id: "" },
    ...value,
    data,
  });
  if (record) return record;
  const message = `a record needs an entry_type of ${
    ENTRY_TYPES.join(", ")
  }, and a document_id that is text`;
  throw new WalError("invalid", message);
}

export const sentinel: LogFormat = {
  recognises,
  claims: (path) => FILE_NAME.exec(basename(path))?.[1] === "transactions",
  findIn,
  findAt,
  reader(files) {
    const [binary, lines] = [new BinaryReader(files), new LineReader(sentinelLines)];
    const reading = new ExpandedReading(
      files,
      (file, place) =>
        (isBinary(Buffer.from(file.bytes(0, HEAD_BYTES))) ? binary : lines).read(file, place),
    );
    return new FileByFile(files, reading);
  },
  describe,
  summariser,
  positionName: "record",
  mayBeCompressed: true,
  importAs: "itself",
  lineWriter: { shape: sentinelLines, recordFor },
  lastResort: "move the file out of its directory",
};
