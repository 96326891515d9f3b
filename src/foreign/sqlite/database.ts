// What the database beside a log can tell: which table each page belongs to, and whether a
// checkpoint has already copied some of the log into it.
import { endianness } from "node:os";
import { isKind } from "../../errors.ts";
import { ByteReader, unlessMalformed } from "../decode/byte_reader.ts";
import { isFile } from "../files/listing.ts";
import { LogFile, readHead } from "../files/log_file.ts";
import { framesFrom, isSound, pageOf, type WalHeader } from "./frames.ts";
import { databaseOf } from "./reader.ts";

export const DATABASE_MAGIC = "SQLite format 3\0";
const SHM = { lastFrame: 16, salts: 32, copiedFrames: 96, bytes: 100 };
const PAGE = { interiorIndex: 2, interiorTable: 5, leafIndex: 10, leafTable: 13 };

/** The database as it stands after some frames of its log. */
export class DatabaseView {
  /** The latest frame of each page, up to `lastFrame`. */
  readonly frames = new Map<number, number>();
  /** The database's size in pages, if there has been a commit. */
  pages: number | undefined;
  commits = 0;
  lastFrame = 0;

  constructor(
    readonly database: LogFile,
    readonly wal: LogFile,
    readonly header: WalHeader,
    mostCommits = Infinity,
  ) {
    const pending = new Map<number, number>();
    for (const frame of framesFrom(wal, header, 1)) {
      if (this.commits >= mostCommits || !isSound(frame)) break;
      pending.set(frame.page, frame.number);
      if (frame.pagesAfter === 0) continue;
      for (const [page, number] of pending) this.frames.set(page, number);
      pending.clear();
      [this.pages, this.lastFrame] = [frame.pagesAfter, frame.number];
      this.commits++;
    }
  }

  /** Valid until the next read. */
  page(number: number): Buffer {
    const frame = this.frames.get(number);
    return frame ? pageOf(this.wal, this.header, frame) : this.#storedPage(number);
  }

  #storedPage(number: number): Buffer {
    const { pageBytes } = this.header;
    return this.database.bytes((number - 1) * pageBytes, pageBytes);
  }

  /** Whether a checkpoint has put into the database a page that is newer than this view. */
  isOvertaken(): boolean {
    if ((copiedFrames(this.wal.path, this.header) ?? 0) > this.lastFrame) return true;
    for (const frame of framesFrom(this.wal, this.header, this.lastFrame + 1)) {
      // A page that the view takes from the log is right whatever the database holds.
      if (!isSound(frame) || this.frames.has(frame.page)) continue;
      if (frame.page > (this.pages ?? Infinity)) continue;
      if (this.#storedPage(frame.page).equals(pageOf(this.wal, this.header, frame.number))) {
        return true;
      }
    }
    return false;
  }
}

/** How many frames a checkpoint has copied, if the index of this very log is there to say. */
export function copiedFrames(walPath: string, header: WalHeader): number | undefined {
  const path = `${databaseOf(walPath)}-shm`;
  try {
    const index = isFile(path) ? readHead(path, SHM.bytes) : undefined;
    if (index?.length !== SHM.bytes) return undefined;
    if (!header.salts.equals(index.subarray(SHM.salts, SHM.salts + 8))) return undefined;
    return endianness() === "LE"
      ? index.readUInt32LE(SHM.copiedFrames)
      : index.readUInt32BE(SHM.copiedFrames);
  } catch (error) {
    if (isKind(error, "locked")) return undefined;
    throw error;
  }
}

/** How many committed frames the index knows of that no checkpoint has copied to the database. */
export function pendingFrames(walPath: string): number {
  const path = `${databaseOf(walPath)}-shm`;
  try {
    const index = isFile(path) ? readHead(path, SHM.bytes) : undefined;
    // The index holds its header twice, and the two differ while it is being changed.
    if (index?.length !== SHM.bytes || index.compare(index, 0, 48, 48, 96) !== 0) return 0;
    const [last, copied] = [SHM.lastFrame, SHM.copiedFrames]
      .map((at) => endianness() === "LE" ? index.readUInt32LE(at) : index.readUInt32BE(at));
    return Math.max(0, last - copied);
  } catch (error) {
    if (isKind(error, "locked")) return 0;
    throw error;
  }
}

/** SQLite's own varint: seven bits a byte, high first. */
function readNumber(reader: ByteReader): number {
  let value = 0;
  for (let count = 0; count < 8; count++) {
    const byte = reader.byte();
    value = value * 128 + (byte & 127);
    if (byte < 128) return value;
  }
  return value * 256 + reader.byte();
}

function readUnsigned(reader: ByteReader, length: number): number {
  return reader.bytes.readUIntBE(reader.skip(length), length);
}

/** Visits the pages of one b-tree with their overflow pages, and gives the rows of its leaves. */
function walkTree(
  view: DatabaseView,
  root: number,
  claim: (page: number) => boolean,
  onRow?: (start: Buffer) => void,
): void {
  const usable = view.header.pageBytes - (view.page(1)[20] ?? 0);
  for (const waiting = [root]; waiting.length > 0;) {
    const number = waiting.pop()!;
    if (!claim(number)) continue;
    const page = Buffer.from(view.page(number));
    unlessMalformed(() => {
      const reader = new ByteReader(page, number === 1 ? 100 : 0);
      const type = reader.byte();
      if (!Object.values(PAGE).includes(type)) return;
      const isInterior = type <= PAGE.interiorTable;
      reader.skip(2);
      const cells = readUnsigned(reader, 2);
      reader.skip(3);
      if (isInterior) waiting.push(readUnsigned(reader, 4));
      for (let index = 0; index < cells; index++) {
        const cell = new ByteReader(page, readUnsigned(reader, 2));
        if (isInterior) waiting.push(readUnsigned(cell, 4));
        if (type === PAGE.interiorTable) continue;
        const length = readNumber(cell);
        if (type === PAGE.leafTable) readNumber(cell);
        const local = localBytes(length, usable, type === PAGE.leafTable);
        onRow?.(page.subarray(cell.at, cell.at + local));
        cell.skip(local);
        for (let next = local < length ? readUnsigned(cell, 4) : 0; next > 0 && claim(next);) {
          next = readUnsigned(new ByteReader(view.page(next)), 4);
        }
      }
    });
  }
}

/** How much of a row lies in its own page, by the rule in SQLite's description of its file format. */
function localBytes(length: number, usable: number, isTableLeaf: boolean): number {
  const most = isTableLeaf ? usable - 35 : Math.floor((usable - 12) * 64 / 255) - 23;
  const least = Math.floor((usable - 12) * 32 / 255) - 23;
  const filling = least + (length - least) % (usable - 4);
  return length <= most ? length : filling <= most ? filling : least;
}

/** The name and root page in a row of the schema, whose columns are type, name, table and root. */
function schemaRow(row: Buffer, encoding: number): { name: string; root: number } | undefined {
  return unlessMalformed(() => {
    const types = new ByteReader(row);
    const values = new ByteReader(row, readNumber(types));
    const [, name] = [0, 1, 2].map(() => {
      const length = Math.max(0, (readNumber(types) - 12) >> 1);
      return Buffer.from(row.subarray(values.skip(length), values.at));
    });
    const rootBytes = readNumber(types);
    if (encoding === 3 && name.length % 2 === 0) name.swap16();
    const root = rootBytes >= 1 && rootBytes <= 4 ? readUnsigned(values, rootBytes) : 0;
    return { name: name.toString(encoding > 1 ? "utf16le" : "utf8"), root };
  });
}

/** The table or index that each page of the log belongs to, as of the last commit. */
export function tablesOfPages(view: DatabaseView): Map<number, string> {
  const pageCount = view.pages ?? 0;
  const mostPages = (view.database.size + view.wal.size) / view.header.pageBytes;
  const seen = new Uint8Array(Math.ceil(Math.min(pageCount, mostPages) / 8) + 1);
  const tables = new Map<number, string>();
  const claimFor = (name: string) => (page: number): boolean => {
    if (page < 1 || page >> 3 >= seen.length || page > pageCount) return false;
    if (seen[page >> 3] & 1 << (page & 7)) return false;
    seen[page >> 3] |= 1 << (page & 7);
    if (view.frames.has(page)) tables.set(page, name);
    return tables.size < view.frames.size || tables.has(page);
  };
  const encoding = view.page(1)[59] ?? 1;
  const trees: { name: string; root: number }[] = [];
  walkTree(
    view,
    1,
    claimFor("sqlite_schema"),
    (row) => trees.push(...[schemaRow(row, encoding) ?? []].flat()),
  );
  for (const { name, root } of trees) walkTree(view, root, claimFor(name));
  return tables;
}
