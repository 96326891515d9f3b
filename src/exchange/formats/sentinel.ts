// sentinel-wal's format, on one line:
//
//   {"entry_type":"Insert","transaction_id":"abc","collection":"users","document_id":"u1",
//    "timestamp":1700000000000,"data":"{\"a\":1}"}
//
// The time is in milliseconds. The changes of a group take effect at its Commit. A null or absent
// `data` stands for an empty value.
import { MAX_KEY_BYTES, MIB } from "../../limits.ts";
import { counted } from "../../units.ts";
import { warnOfOtherFields } from "./foreign_fields.ts";
import type {
  ExchangedRow,
  Format,
  FormatReader,
  FormatWriter,
  ImportSink,
  Omissions,
} from "../format.ts";
import { type JsonEncoder, jsonString } from "../json/encoder.ts";
import type { JsonLine } from "../json/line.ts";

const FIELDS = ["entry_type", "transaction_id", "collection", "document_id", "timestamp", "data"];
/** Past this, the changes of all open groups are set aside. */
const MAX_HELD_BYTES = 4 * MIB;
const CHANGE_OVERHEAD_BYTES = 128;
/** sentinel-wal cuts an id at this length, and pads it with NULs that it strips again. */
const MAX_ID_BYTES = 256;

/** The value is null for a deletion. */
type Change = [table: string, key: string, value: string | Buffer | null, timeMs: number];

interface Group {
  /** Its earlier changes, oldest first. */
  aside: (() => Change[])[];
  held: Change[];
  heldBytes: number;
}

/** Whether a timestamp is in seconds: as milliseconds it would fall in the first months of 1970. */
function isInSeconds(timestamp: number): boolean {
  return timestamp >= 1e8 && timestamp < 9e9;
}

function changeOf(line: JsonLine, deletes: boolean): Change {
  const table = line.name("collection");
  line.string("document_id");
  const key = line.bytes("document_id", MAX_KEY_BYTES) as string;
  const timestamp = line.integer("timestamp", 0);
  const timeMs = isInSeconds(timestamp) ? timestamp * 1000 : timestamp;
  if (!Number.isSafeInteger(timeMs * 1000)) {
    throw line.wrong("timestamp", "milliseconds since 1970, up to the year 2254");
  }
  if (deletes) return [table, key, null, timeMs];
  return [table, key, line.has("data") ? line.value("data") : "", timeMs];
}

class Reader implements FormatReader {
  /** By transaction id. A group that has no change yet takes no room of its own. */
  private readonly open = new Map<string, Group | undefined>();
  private readonly holding = new Set<Group>();
  private heldBytes = 0;
  private strayRollbacks = 0;
  private timesInSeconds = 0;
  private warnedOfSkip = false;
  private readonly checkFields: (line: JsonLine) => void;

  constructor(private readonly sink: ImportSink, private readonly omissions: Omissions) {
    this.checkFields = warnOfOtherFields(FIELDS, omissions);
  }

  read(line: JsonLine): void {
    const type = line.fields.entry_type;
    if (type === "Insert" || type === "Update" || type === "Delete") {
      const change = changeOf(line, type === "Delete");
      const id = line.has("transaction_id") ? line.string("transaction_id") : undefined;
      if (change[3] !== line.fields.timestamp) this.timesInSeconds++;
      if (id !== undefined && this.open.has(id)) this.hold(id, change);
      else this.apply(change);
    } else if (type === "Begin" || type === "Commit" || type === "Rollback") {
      this.mark(type, line.string("transaction_id"));
    } else throw line.wrong("entry_type", "Insert, Update, Delete, Begin, Commit or Rollback");
    this.checkFields(line);
  }

  skippedLine(number: number): void {
    if (this.open.size === 0 || this.warnedOfSkip) return;
    this.warnedOfSkip = true;
    this.omissions.warnings.push(
      `a transaction was open at line ${number}, so it may have been imported without that line`,
    );
  }

  finish(): void {
    const { omissions, strayRollbacks, timesInSeconds } = this;
    // sentinel-wal gives each record its own id, so a Begin that holds no change is no loss.
    for (const group of this.open.values()) if (group) omissions.unfinished++;
    if (strayRollbacks > 0) {
      const lines = counted(strayRollbacks, "Rollback");
      omissions.warnings.push(`ignored ${lines} with no Begin: a change with none stands alone`);
    }
    if (timesInSeconds > 0) {
      const times = counted(timesInSeconds, "timestamp");
      omissions.warnings.push(`read ${times} as seconds, since milliseconds would mean 1970`);
    }
  }

  /** Every mark ends the group that is open under its id. */
  private mark(type: "Begin" | "Commit" | "Rollback", id: string): void {
    const group = this.open.get(id);
    const wasOpen = this.open.delete(id);
    if (group && this.holding.delete(group)) this.heldBytes -= group.heldBytes;
    if (type === "Begin") {
      if (group) this.omissions.unfinished++;
      this.open.set(id, undefined);
    } else if (type === "Rollback") {
      if (wasOpen) this.omissions.rolledBack++;
      else this.strayRollbacks++;
    } else if (group) {
      for (const fetch of group.aside) fetch().forEach(this.apply, this);
      group.held.forEach(this.apply, this);
    }
  }

  private apply([table, key, value, time]: Change): void {
    if (value === null) this.sink.delete(table, key);
    else this.sink.put(table, key, value, { time });
  }

  private hold(id: string, change: Change): void {
    let group = this.open.get(id);
    if (!group) this.open.set(id, group = { aside: [], held: [], heldBytes: 0 });
    if (Buffer.isBuffer(change[2])) return this.holdLong(group, change, change[2]);
    const bytes = CHANGE_OVERHEAD_BYTES + change[1].length + (change[2]?.length ?? 0);
    group.held.push(change);
    group.heldBytes += bytes;
    this.holding.add(group);
    if ((this.heldBytes += bytes) <= MAX_HELD_BYTES) return;
    for (const each of this.holding) this.setAside(each);
  }

  private setAside(group: Group): void {
    if (!this.holding.delete(group)) return;
    const fetch = this.sink.setAside(Buffer.from(JSON.stringify(group.held)));
    group.aside.push(() => JSON.parse(fetch().toString()));
    this.heldBytes -= group.heldBytes;
    group.held = [];
    group.heldBytes = 0;
  }

  /** A value that came as bytes is set aside as it is, after the changes that came before it. */
  private holdLong(group: Group, [table, key, , timeMs]: Change, value: Buffer): void {
    this.setAside(group);
    const fetch = this.sink.setAside(value);
    group.aside.push(() => [[table, key, fetch(), timeMs]]);
  }
}

function textOf(bytes: Buffer): string | undefined {
  const text = bytes.toString();
  return text.includes("\ufffd") && !bytes.equals(Buffer.from(text)) ? undefined : text;
}

function isJson(text: string): boolean {
  // Throwing is slow, and most text that is not JSON shows it at once.
  if (!/^\s*([-\d"[{]|true|false|null)/.test(text)) return false;
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

class Writer implements FormatWriter {
  private written = 0;
  private binary = 0;
  private expiring = 0;
  private wrapped = 0;
  private unfitIds = 0;

  constructor(private readonly output: JsonEncoder, private readonly nowMs: number) {}

  row(table: string, { key, value, expires, time = this.nowMs }: ExchangedRow): void {
    const id = textOf(key);
    let data = textOf(value);
    if (id === undefined || data === undefined) return void this.binary++;
    if (expires !== undefined) this.expiring++;
    if (key.length > MAX_ID_BYTES || id.endsWith("\0") || table.endsWith("\0")) this.unfitIds++;
    if (data !== "" && !isJson(data)) {
      data = JSON.stringify(data);
      this.wrapped++;
    }
    this.output.raw(
      `{"entry_type":"Insert","transaction_id":"walctl${++this.written}",` +
        `"collection":${jsonString(table)},"document_id":${jsonString(id)},` +
        `"timestamp":${time},"data":${data === "" ? "null" : jsonString(data)}}\n`,
    );
  }

  losses(): string[] {
    return [
      ...this.binary ? [`${counted(this.binary, "row")} whose key or value is not UTF-8`] : [],
      ...this.expiring ? [`the expiry of ${counted(this.expiring, "row")}`] : [],
    ];
  }

  warnings(): string[] {
    const values = counted(this.wrapped, "value that is", "values that are");
    const wrapped =
      `the sentinel format holds only JSON, so ${values} not JSON became JSON strings`;
    const unfit = `sentinel-wal will cut the ids of ${counted(this.unfitIds, "row")}, which are ` +
      `over ${MAX_ID_BYTES} bytes long or end in NUL, and may then take two rows for one`;
    return [...this.wrapped ? [wrapped] : [], ...this.unfitIds ? [unfit] : []];
  }
}

export const sentinelFormat: Format = {
  recognises: (fields) => "entry_type" in fields || "transaction_id" in fields,
  reader: (sink, omissions) => new Reader(sink, omissions),
  writer: (output, nowMs) => new Writer(output, Math.floor(nowMs)),
};
