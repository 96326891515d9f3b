// Reads SQLite's log. A failing frame is damage only if a sound commit follows it: a reused file
// keeps frames with earlier salts, and a rolled-back transaction leaves frames that are no commit.
import { bitsOf, flipsThatMend } from "../decode/bit_flips.ts";
import type { FileReading, Place } from "../files/file_by_file.ts";
import { statOf } from "../files/listing.ts";
import type { LogFile, OpenFiles } from "../files/log_file.ts";
import type { Flaw, Step, Stretch } from "../format.ts";
import { correctionsOf, mayHeaderBeHit } from "./corrections.ts";
import {
  encodeSums,
  type Frame,
  FRAME_HEADER_BYTES,
  frameOffset,
  framesFrom,
  frameSums,
  HEADER_BYTES,
  isSound,
  pageOf,
  readFrame,
  readHeader,
  SALTS_AT,
  SUMS_AT,
  sumsIn,
  VERSION,
  type WalHeader,
} from "./frames.ts";

export function databaseOf(walPath: string): string {
  return walPath.replace(/-wal$/, "");
}

/** What lies after a failing frame. */
interface Outlook {
  /** The first later frame that is sound. */
  nextSound?: number;
  lastSoundCommit?: number;
  /** The last frame that has the current salts, and whether any such frame claims to be a commit. */
  lastCurrent: number;
  /** The largest size of the database that a sound commit states. */
  mostPages: number;
  hasCommitMark: boolean;
  /** The first later frame with the same page, and the commit that it belongs to. */
  successor?: { frame: number; commit?: number };
}

function outlookFrom(file: LogFile, header: WalHeader, failing: Frame): Outlook {
  const outlook: Outlook = {
    lastCurrent: failing.number,
    mostPages: 0,
    hasCommitMark: failing.isCurrent && failing.pagesAfter > 0,
  };
  let isUnbroken = true;
  for (const frame of framesFrom(file, header, failing.number + 1)) {
    const { number, page, pagesAfter } = frame;
    if (frame.isCurrent) outlook.lastCurrent = number;
    outlook.hasCommitMark ||= frame.isCurrent && pagesAfter > 0;
    if (!isSound(frame)) {
      isUnbroken = false;
      continue;
    }
    outlook.nextSound ??= number;
    outlook.mostPages = Math.max(outlook.mostPages, pagesAfter);
    if (pagesAfter > 0) outlook.lastSoundCommit = number;
    if (isUnbroken && page === failing.page) outlook.successor ??= { frame: number };
    if (isUnbroken && pagesAfter > 0 && outlook.successor) outlook.successor.commit ??= number;
  }
  return outlook;
}

export class SqliteReading implements FileReading {
  readonly ifMissing = {};
  #header: WalHeader | undefined;
  #commits = 0;
  #lastCommit = 0;
  #mostPages = 0;
  /** Under a follower, frames count only once they are committed, since a rollback reuses them. */
  #hasRead = false;

  constructor(private readonly files: OpenFiles) {}

  *read(file: LogFile, place: Place): Generator<Step> {
    let header;
    while (!(header = readHeader(file))) {
      if (place.isPolling || file.skipZeros(0) >= file.size) return;
      const flaw = this.#headerFlaw(file);
      yield flaw;
      if (!flaw.isCorrected) return;
    }
    if (header.version !== VERSION) {
      const description = `unknown version ${header.version} of SQLite's log`;
      const at = { file: file.path, offset: 0, end: HEADER_BYTES };
      if (!this.#hasRead) yield { severity: "notice", kind: "unknown-version", ...at, description };
      this.#hasRead = true;
      return;
    }
    if (!this.#header?.salts.equals(header.salts)) {
      [place.offset, this.#commits] = [HEADER_BYTES, 0];
    }
    this.#header = header;
    const first = Math.max(0, place.offset - HEADER_BYTES) / header.frameBytes + 1;
    const last = this.#hasRead ? lastCommitFrom(file, header, first) : Infinity;
    this.#hasRead = true;
    yield* this.#frames(file, header, place, first, last);
  }

  *#frames(
    file: LogFile,
    header: WalHeader,
    place: Place,
    number: number,
    last: number,
  ): Generator<Step> {
    for (let before; number <= last;) {
      const frame = readFrame(file, header, number, before);
      before = undefined;
      if (frame && isSound(frame)) {
        if (frame.pagesAfter > 0) place.offset = frame.offset + header.frameBytes;
        yield this.#stretch(file, header, frame);
        [before, number] = [frame.stored, number + 1];
        continue;
      }
      const flaw = frame ? this.#flaw(file, header, frame) : cutFrame(file, header, number);
      if (flaw === "mended") continue;
      if (!flaw) return;
      yield flaw;
      if (flaw.isCorrected) continue;
      if (flaw.severity === "torn") return;
      number = (flaw.end - HEADER_BYTES) / header.frameBytes + 1;
    }
  }

  #stretch(file: LogFile, header: WalHeader, { number, offset, page, pagesAfter }: Frame): Stretch {
    const commit = pagesAfter > 0;
    const transaction = this.#commits + 1;
    if (commit) [this.#commits, this.#lastCommit] = [transaction, number];
    this.#mostPages = Math.max(this.#mostPages, pagesAfter);
    const fields = {
      frame: number,
      page,
      commit,
      transaction,
      pages_after: pagesAfter || undefined,
    };
    return {
      file: file.path,
      offset,
      end: offset + header.frameBytes,
      count: 1,
      commits: commit ? 1 : 0,
      records: () => [{ position: number, offset, bytes: header.frameBytes, fields }],
    };
  }

  #headerFlaw(file: LogFile): Flaw {
    const isCut = file.size < HEADER_BYTES;
    return {
      severity: isCut ? "torn" : "damage",
      kind: isCut ? "torn-tail" : "bad-header",
      file: file.path,
      offset: 0,
      end: Math.min(file.size, HEADER_BYTES),
      description: isCut
        ? "the log's header is cut short"
        : "the log's header is damaged, so none of its frames can be read",
      hidden: isCut ? undefined : framesWithoutHeader(file),
      onStart: "stops",
      corrections: () =>
        flipsThatMend(this.files, bitsOf(file, 0, HEADER_BYTES), () => {
          const header = readHeader(file);
          return header && isSound(readFrame(file, header, 1)) ? HEADER_BYTES : undefined;
        }),
    };
  }

  #flaw(file: LogFile, header: WalHeader, frame: Frame): Flaw | "mended" | undefined {
    const { number, offset } = frame;
    const outlook = outlookFrom(file, header, frame);
    const databaseBytes = statOf(databaseOf(file.path))?.size ?? 0;
    const mostPages =
      Math.max(this.#mostPages, outlook.mostPages, databaseBytes / header.pageBytes) +
      (outlook.lastSoundCommit ? 0 : outlook.lastCurrent - this.#lastCommit);
    const corrections = () => correctionsOf(file, header, frame, mostPages);
    const isFollowed = outlook.lastSoundCommit !== undefined;
    if (!isFollowed && !outlook.hasCommitMark && corrections().length !== 1) return undefined;
    // The owner may have written this frame, or started the log afresh, while we looked.
    file.refresh();
    if (!readHeader(file)?.salts.equals(header.salts)) return undefined;
    if (isSound(readFrame(file, header, number))) return "mended";
    const at = { file: file.path, offset, onStart: "stops", corrections } as const;
    const description = `frame ${number} fails its checksum`;
    if (!isFollowed) {
      const end = frameOffset(header, outlook.lastCurrent + 1);
      return {
        severity: "torn",
        kind: "torn-tail",
        ...at,
        end,
        description: `the log has a torn tail: ${description}`,
      };
    }
    const next = outlook.nextSound!;
    const flaw: Flaw = {
      severity: "damage",
      kind: "bad-record",
      ...at,
      end: frameOffset(header, next),
      description,
      loss: { records: next - number, isExact: true },
    };
    const { successor } = outlook;
    const isHeaderSound = frame.isCurrent && frame.page > 0 && frame.page <= mostPages &&
      frame.pagesAfter <= mostPages && !mayHeaderBeHit(file, header, frame, mostPages);
    if (!isHeaderSound || successor?.commit === undefined) return flaw;
    const remedy =
      `give frame ${number} the newer page ${frame.page} of frame ${successor.frame}, ` +
      `and merge the commits from there to frame ${successor.commit} into one`;
    return { ...flaw, salvage: "free", remedy, loss: undefined };
  }
}

/** Without the header, the page size is the one at which a second frame has the first one's salts. */
function framesWithoutHeader(file: LogFile): { records: number; commits: number } {
  const salts = Buffer.from(file.bytes(HEADER_BYTES + SALTS_AT, 8));
  const found = { records: 0, commits: 0 };
  for (let pageBytes = 512; pageBytes <= 65536 && found.records < 2; pageBytes *= 2) {
    found.records = found.commits = 0;
    for (let at = HEADER_BYTES; at + SUMS_AT <= file.size; at += FRAME_HEADER_BYTES + pageBytes) {
      const start = file.bytes(at, SUMS_AT);
      if (!salts.equals(start.subarray(SALTS_AT))) break;
      found.records++;
      if (start.readUInt32BE(4) > 0) found.commits++;
    }
  }
  return found;
}

function lastCommitFrom(file: LogFile, header: WalHeader, first: number): number {
  let last = 0;
  for (const frame of framesFrom(file, header, first)) {
    if (!isSound(frame)) break;
    if (frame.pagesAfter > 0) last = frame.number;
  }
  return last;
}

function cutFrame(file: LogFile, header: WalHeader, number: number): Flaw | undefined {
  const offset = frameOffset(header, number);
  const salts = file.bytes(offset, SUMS_AT).subarray(SALTS_AT);
  if (offset >= file.size || !salts.equals(header.salts.subarray(0, salts.length))) {
    return undefined;
  }
  const description = `the log has a torn tail: frame ${number} is cut short`;
  return {
    severity: "torn",
    kind: "torn-tail",
    file: file.path,
    offset,
    end: file.size,
    description,
  };
}

/**
 * Writes the log again with each failing frame's page taken from the frame that replaces it. The
 * commits between the two never had that page, so they lose their marks and join the later one.
 */
export function rewriteLog(
  file: LogFile,
  steps: Iterable<Step>,
  write: (bytes: Uint8Array) => void,
): void {
  const header = readHeader(file)!;
  const start = Buffer.from(file.bytes(0, HEADER_BYTES));
  let sums = sumsIn(start, 24);
  let firstWholeCommit = 0;
  write(start);
  for (const step of steps) {
    if (step.severity && step.salvage !== "free") continue;
    const number = (step.offset - HEADER_BYTES) / header.frameBytes + 1;
    const bytes = Buffer.from(file.bytes(step.offset, header.frameBytes));
    if (step.severity) {
      const { successor } = outlookFrom(file, header, readFrame(file, header, number)!);
      pageOf(file, header, successor!.frame).copy(bytes, FRAME_HEADER_BYTES);
      firstWholeCommit = Math.max(firstWholeCommit, successor!.commit!);
    }
    if (number < firstWholeCommit) bytes.writeUInt32BE(0, 4);
    encodeSums(sums = frameSums(header, bytes, sums)).copy(bytes, SUMS_AT);
    write(bytes);
  }
}
