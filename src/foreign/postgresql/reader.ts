// Reads PostgreSQL's log from the first whole record of its oldest segment. A failure is damage if
// a sound record follows it on a page with the right LSN, and otherwise it is the end of the log.
import { CRC32C_POLYNOMIAL, findFlippedBit } from "../../io/mod.ts";
import { type Bit, bitsOf, flipsThatMend } from "../decode/bit_flips.ts";
import type { OpenFiles } from "../files/log_file.ts";
import type {
  Correction,
  DecodedRecord,
  Flaw,
  Location,
  LogReader,
  Step,
  Stretch,
} from "../format.ts";
import { isCommit, isKnownManager, isSwitch, recordFields } from "./records.ts";
import {
  formatLsn,
  geometryOf,
  LONG_HEADER,
  recoveryNeeds,
  Segments,
  VERSIONS,
} from "./segments.ts";
import { checkRestOfPage } from "./page_run.ts";
import { Recovery } from "./recovery.ts";
import { type Failure, RECORD_HEADER, SUMMED_HEADER, Walker } from "./walker.ts";

const RECORDS_PER_STRETCH = 512;
/** Polls between two searches of all the segments that wait for reuse. */
const POLLS_PER_SEARCH = 50;

const REASONS: Record<Failure, string> = {
  end: "is missing or cut short",
  page: "crosses a damaged page header",
  header: "has a damaged header",
  checksum: "fails its checksum",
  abandoned: "was abandoned",
};

function aligned(lsn: number): number {
  return Math.ceil(lsn / 8) * 8;
}

export class PostgresReader implements LogReader {
  #walker!: Walker;
  /** Where the next record is, and where the one before it started, if that is known. */
  #lsn = 0;
  #previous: number | undefined;
  /** Set until the first record, which may come after the rest of one from an older segment. */
  #isAtStart = true;
  #reads = 0;
  /** Read before the log, so that a running server cannot move it past what we have seen. */
  #recovery: Recovery | undefined;
  #unknownManager: number | undefined;
  #hasNamedUnknown = false;

  constructor(private readonly files: OpenFiles) {}

  *read(log: Location): Generator<Step> {
    if (log.members.length === 0) return;
    if (!this.#walker) yield* this.#begin(log);
    const { segments } = this.#walker;
    segments.update(log);
    const isPolling = this.#reads++ % POLLS_PER_SEARCH !== 0;
    for (;;) {
      const stretch = this.#stretch();
      if (stretch) {
        yield stretch;
        yield* this.#unknownManagerNotice(stretch);
        continue;
      }
      const failure = this.#attempt();
      if (failure === "abandoned") [this.#lsn, this.#isAtStart] = [this.#walker.failedAt, false];
      if (failure === "abandoned" || !failure) continue;
      if (isPolling) return;
      const { start, failedAt } = this.#walker;
      const next = this.#search(Math.max(start, this.#lsn) + 8);
      // The owner may have written this record while we searched.
      this.files.refresh();
      if (!this.#attempt()) continue;
      const flaw = this.#flaw(log, failure, start, failedAt, next);
      if (flaw) yield flaw;
      if (flaw?.isCorrected) continue;
      if (next === undefined) return;
      [this.#lsn, this.#previous, this.#isAtStart] = [next, undefined, false];
    }
  }

  *#begin({ members, root, flaws = [] }: Location): Generator<Flaw> {
    yield* flaws;
    const geometry = geometryOf(members.map(({ path }) => path), root);
    this.#walker = new Walker(new Segments(this.files, geometry));
    const needs = recoveryNeeds(root, geometry.isLittleEndian);
    this.#recovery = needs &&
      new Recovery(needs, geometry, (first, count) => this.#records(first, count));
    this.#lsn = members[0].rank * geometry.segmentBytes;
    if (geometry.magic === 0 || geometry.magic in VERSIONS) return;
    const description = `unknown version of PostgreSQL, with the magic number 0x${
      geometry.magic.toString(16)
    }`;
    yield {
      severity: "notice",
      kind: "unknown-version",
      file: members[0].path,
      offset: 0,
      end: 2,
      description,
    };
  }

  *#unknownManagerNotice({ file, offset, end }: Stretch): Generator<Flaw> {
    if (this.#unknownManager === undefined || this.#hasNamedUnknown) return;
    this.#hasNamedUnknown = true;
    const description = `unknown resource manager ${this.#unknownManager}`;
    yield { severity: "notice", kind: "unknown-record", file, offset, end, description };
  }

  /** Reads the next record, without moving on. */
  #attempt(): Failure | undefined {
    const walker = this.#walker;
    if (!this.#isAtStart) return walker.read(this.#lsn, this.#previous);
    const { pageBytes } = walker.segments.geometry;
    walker.start = this.#lsn;
    for (let page = this.#lsn, left = walker.bytesLeftAt(page);; page += pageBytes) {
      const failure = walker.checkPage(page, left);
      if (failure) return failure;
      const first = page + walker.headerBytesAt(page);
      if (first + left <= page + pageBytes) return walker.read(aligned(first + left), undefined);
      left -= page + pageBytes - first;
    }
  }

  /** Where the record after the one just read is. A switch skips the rest of its segment. */
  #afterRecord(walker: Walker): number {
    const { segmentBytes } = walker.segments.geometry;
    if (!isSwitch(walker.bytes, walker.at)) return aligned(walker.end);
    return Math.ceil(walker.end / segmentBytes) * segmentBytes;
  }

  /** Some sound records that start in one segment. */
  #stretch(): Stretch | undefined {
    const walker = this.#walker;
    const { segments } = walker;
    if (this.#attempt()) return undefined;
    const first = walker.start;
    const limit = (segments.numberAt(first) + 1) * segments.geometry.segmentBytes;
    let [count, commits, end] = [0, 0, 0];
    do {
      const { bytes, at } = walker;
      count++;
      if (isCommit(bytes, at)) commits++;
      if (!isKnownManager(bytes[at + 17])) this.#unknownManager = bytes[at + 17];
      end = walker.end;
      this.#previous = walker.start;
      this.#lsn = this.#afterRecord(walker);
      const run = checkRestOfPage(segments, this.#lsn, walker.start);
      if (run.count === 0) continue;
      count += run.count;
      commits += run.commits;
      end = run.end;
      this.#lsn = aligned(end);
      this.#previous = run.last;
    } while (
      count < RECORDS_PER_STRETCH && this.#lsn < limit && !walker.read(this.#lsn, this.#previous)
    );
    this.#isAtStart = false;
    this.#recovery?.add({ first, count, next: this.#lsn });
    const { file, offset } = segments.placeOf(first);
    const records = () => this.#records(first, count);
    return { file, offset, end: offset + Math.min(end, limit) - first, count, commits, records };
  }

  *#records(lsn: number, count: number): Generator<DecodedRecord> {
    const walker = new Walker(this.#walker.segments);
    const { geometry } = walker.segments;
    for (; count > 0 && !walker.read(lsn, undefined); count--) {
      const { start, length, bytes, at, available } = walker;
      const fields = recordFields(start, bytes.subarray(at, at + available), geometry);
      lsn = this.#afterRecord(walker);
      yield { position: start, offset: start % geometry.segmentBytes, bytes: length, fields };
    }
  }

  /** The first sound record from `from` on, on a page that was written for its place. */
  #search(from: number): number | undefined {
    const walker = this.#walker;
    const { segmentBytes, pageBytes } = walker.segments.geometry;
    for (const { rank, missing } of walker.segments.list) {
      const end = (rank + 1) * segmentBytes;
      const start = Math.max(rank * segmentBytes, from - from % pageBytes);
      for (let page = start; !missing && page < end; page += pageBytes) {
        if (!walker.pageHeader(page)) continue;
        const first = Math.max(aligned(from), page + walker.headerBytesAt(page));
        for (let lsn = first; lsn < page + pageBytes; lsn += 8) {
          if (this.#isInPlace(lsn)) return lsn;
        }
      }
    }
    return undefined;
  }

  /** A record that has been moved keeps a sound checksum, but the one after it points elsewhere. */
  #isInPlace(lsn: number): boolean {
    const walker = this.#walker;
    if (walker.read(lsn, undefined)) return false;
    const next = this.#afterRecord(walker);
    return !walker.read(next, lsn) || walker.read(next, undefined) !== undefined;
  }

  #flaw(
    log: Location,
    failure: Failure,
    start: number,
    failedAt: number,
    next: number | undefined,
  ): Flaw | undefined {
    const { segments } = this.#walker;
    const { segmentBytes, pageBytes, magic } = segments.geometry;
    const corrections = () => this.#corrections();
    const isUnwritten = failure === "end" && failedAt === start &&
      (start % pageBytes === 0 || this.#endOfData(start) === start);
    const isInNextFile = failure === "end" && !segments.fileAt(failedAt);
    const recovery = this.#recovery;
    const shortfall = next === undefined && !log.isLone ? recovery?.shortfallAt(start) : undefined;
    const stoppedIn = segments.fileAt(failedAt);
    const isShort = next === undefined && stoppedIn !== undefined &&
      stoppedIn.size < segmentBytes &&
      !stoppedIn.path.endsWith(".partial") && stoppedIn.endOfData(0) >= stoppedIn.size - pageBytes;
    if (next === undefined && !shortfall && !isShort) {
      if (isInNextFile && (log.continues || isUnwritten || !recovery)) return undefined;
      if (isUnwritten && corrections().length !== 1) return undefined;
    }
    const lastNeeded = Math.max(failedAt, shortfall?.lsn ?? 0);
    const end = next ??
      (shortfall || isShort
        ? (segments.numberAt(lastNeeded) + 1) * segmentBytes
        : Math.max(this.#endOfData(start), start + 8));
    const { file, offset } = segments.placeOf(start);
    const [first, last] = [segments.numberAt(start), segments.numberAt(end - 1)];
    const later = segments.list.filter(({ rank }) => rank > first && rank <= last);
    const missing = [...later, ...segments.list.filter(({ rank }) => rank === first)].find((
      member,
    ) => member.missing);
    const isTorn = next === undefined && !log.continues && !shortfall;
    const description = `the record at LSN ${formatLsn(start)} ${REASONS[failure]}` +
      (shortfall ? `, and the log does not reach ${shortfall.goal}` : "");
    const place = {
      file,
      offset,
      end: Math.min(end - first * segmentBytes, segmentBytes),
      continuation: later.map(({ path, rank }) => ({
        file: path,
        end: Math.min(end - rank * segmentBytes, segmentBytes),
      })),
      onStart: recovery?.effectOnStart(start, end) ?? "stops",
      isNeeded: shortfall?.isNeeded,
      doubt: isShort ? "PostgreSQL never leaves a segment shorter than its full size" : undefined,
      corrections,
    };
    if (magic !== 0 && !(magic in VERSIONS)) {
      return { severity: "notice", kind: "unknown-version", ...place, description };
    }
    if ((missing && !isTorn) || (shortfall && isInNextFile)) {
      return {
        severity: "damage",
        kind: "missing-file",
        ...place,
        file: missing?.path ?? segments.pathAfterLast(failedAt),
        offset: 0,
        end: 0,
        description: missing?.missing?.description ??
          `the file is missing, so the log does not reach ${shortfall!.goal}`,
        corrections: undefined,
      };
    }
    return isTorn
      ? {
        severity: "torn",
        kind: "torn-tail",
        ...place,
        description: `the log has a torn tail: ${description}`,
      }
      : { severity: "damage", kind: "bad-record", ...place, description };
  }

  /** The end of what has been written from `lsn` on, in pages that follow each other. */
  #endOfData(lsn: number): number {
    const walker = this.#walker;
    const { segmentBytes, pageBytes } = walker.segments.geometry;
    let page = lsn - lsn % pageBytes;
    while (walker.pageHeader(page + pageBytes)) page += pageBytes;
    const start = Math.max(lsn, page);
    const bytes = walker.segments.fileAt(start)?.bytes(
      start % segmentBytes,
      page + pageBytes - start,
    );
    return start + (bytes?.findLastIndex((byte) => byte !== 0) ?? -1) + 1;
  }

  #bitsAt(lsn: number, length: number): Bit[] {
    const { segments } = this.#walker;
    const file = segments.fileAt(lsn);
    return file ? bitsOf(file, lsn % segments.geometry.segmentBytes, length) : [];
  }

  #corrections(): Correction[] {
    const walker = this.#walker;
    const predictions = walker.predictions = [];
    const isPredicted = !this.#attempt() && predictions.length > 0;
    walker.predictions = undefined;
    const failure = this.#attempt();
    const { start, length, failedAt } = walker;
    if (isPredicted) {
      return [{
        patches: predictions,
        description: `write again the header of the page at LSN ${formatLsn(failedAt)}`,
      }];
    }
    const bits = this.#isAtStart ? this.#bitsAt(this.#lsn, LONG_HEADER) : [];
    if (start % walker.segments.geometry.pageBytes !== 0) {
      for (let at = 0; at < RECORD_HEADER; at++) {
        bits.push(...this.#bitsAt(walker.advance(start, at), 1));
      }
    }
    const summed = length - RECORD_HEADER + SUMMED_HEADER;
    const found = failure === "checksum" &&
      findFlippedBit(walker.storedSum, walker.computedSum, summed, CRC32C_POLYNOMIAL);
    if (found && found.place === "data" && found.byte < length - RECORD_HEADER) {
      bits.push(this.#bitsAt(walker.advance(start, RECORD_HEADER + found.byte), 1)[found.bit]);
    }
    return flipsThatMend(this.files, bits, () => this.#attempt() ? undefined : walker.length);
  }
}
