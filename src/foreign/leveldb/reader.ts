// Reads the logs of LevelDB and RocksDB, and searches on past damage byte by byte.
import { basename } from "node:path";
import { MIB } from "../../limits.ts";
import { crc32c } from "../decode/crc32c.ts";
import {
  BLOCK_BYTES,
  type Failure,
  Fragments,
  type Framing,
  newFragmentHeader,
  REASONS,
  WHOLE,
} from "../decode/fragments.ts";
import { unlessMalformed } from "../decode/byte_reader.ts";
import { setBytes } from "../decode/fields.ts";
import { expandZstd } from "../files/compression.ts";
import { endFlaw, type FileReading, type Place } from "../files/file_by_file.ts";
import { type LogFile, type OpenFiles, patchOf } from "../files/log_file.ts";
import type { Correction, DecodedRecord, Fields, Flaw, Step, Stretch } from "../format.ts";
import {
  BATCH_HEADER_BYTES,
  countOperations,
  operationsOf,
  sequenceOf,
  sequencesTaken,
} from "./batch.ts";
import { BATCH, COMPRESSION_NOTE, KNOWN_NOTES, LevelDbFraming, RECYCLED_BATCH } from "./framing.ts";

const ZSTD = 7;
const MOST_BATCH_BYTES = 1024 * MIB;
/** A delete of the empty key. */
const SHORTEST_OPERATION = 2;

/** Learns from a file's first sound fragments whether it is recycled, and under which number. */
export function framingOf(file: LogFile): LevelDbFraming {
  const framing = new LevelDbFraming();
  const fragments = new Fragments(file, framing);
  for (let offset = 0; offset < Math.min(file.size, BLOCK_BYTES); offset++) {
    if (fragments.check(offset)) continue;
    const { headerBytes, dataBytes, flags } = fragments.header;
    if (flags === BATCH) break;
    if (headerBytes > framing.shortestHeader) {
      const stored = file.bytes(offset + 7, 4).readUInt32LE(0);
      // A file that has been renamed for reuse holds only old content until it is written to.
      const named = Number(/^(\d+)\.log$/.exec(basename(file.path))?.[1] ?? stored) % 2 ** 32;
      framing.markRecycled(named);
      break;
    }
    offset += headerBytes + dataBytes - 1;
  }
  return framing;
}

/** Nearly all of a log passes through this loop, so it allocates nothing. It stops at anything unusual. */
function checkBatches(
  framing: Framing,
  block: Buffer,
  limit: number,
  run: { end: number; count: number; lastBatch: number },
): void {
  const header = newFragmentHeader();
  while (run.end + framing.shortestHeader <= limit) {
    framing.readHeader(block, run.end, limit, header);
    const start = run.end + header.headerBytes;
    const end = start + header.dataBytes;
    if (header.part !== WHOLE || header.flags > RECYCLED_BATCH || end > limit) return;
    if (crc32c(block, start - header.summedHeaderBytes, end) !== header.storedSum) return;
    const count = countOperations(block, start, end);
    if (count < 0) return;
    run.count += count;
    run.lastBatch = start;
    run.end = end;
  }
}

export class LevelDbReading implements FileReading {
  readonly ifMissing = { onStart: 0, salvage: "lossy" } as const;
  /** The sequence number that the next batch should have, once one has been read. */
  #nextSequence: number | undefined;
  #compression = 0;
  #fragments!: Fragments;
  #hasNamedUnknown = false;

  constructor(private readonly files: OpenFiles) {}

  *read(file: LogFile, place: Place): Generator<Step> {
    if (place.offset === 0) {
      this.#fragments = new Fragments(file, framingOf(file));
      this.#compression = 0;
      this.#hasNamedUnknown = false;
    }
    const fragments = this.#fragments;
    const isManifest = basename(file.path).startsWith("MANIFEST-");
    while (place.offset < file.size) {
      const plain = this.#compression === 0 && !isManifest &&
        this.#plainBatches(file, place.offset);
      if (plain) {
        place.offset = plain.end;
        yield plain;
        continue;
      }
      const failure = fragments.read(place.offset);
      if (!failure) {
        const { stretch, unknown } = this.#stretch(file, isManifest);
        place.offset = stretch.end;
        yield stretch;
        if (!unknown || this.#hasNamedUnknown) continue;
        this.#hasNamedUnknown = true;
        const at = { file: file.path, offset: stretch.offset, end: stretch.end };
        yield { severity: "notice", kind: "unknown-record", ...at, description: unknown };
        continue;
      }
      if (place.isPolling) return;
      const flaw = this.#flaw(file, place, failure);
      if (flaw === "mended") continue;
      if (!flaw) return;
      yield flaw;
      if (flaw.isCorrected) continue;
      if (flaw.severity === "torn") return;
      place.offset = flaw.end;
    }
  }

  /** The small, ordinary batches from `offset` on in one block, as one stretch. */
  #plainBatches(file: LogFile, offset: number): Stretch | undefined {
    const { framing } = this.#fragments;
    const room = BLOCK_BYTES - offset % BLOCK_BYTES;
    const first = file.load(offset, room);
    const block = file.buffer;
    const run = { end: first, count: 0, lastBatch: 0 };
    unlessMalformed(() =>
      checkBatches(framing, block, first + Math.min(room, file.end - offset), run)
    );
    if (run.end === first) return undefined;
    this.#nextSequence = sequenceOf(block, run.lastBatch) + sequencesTaken(block, run.lastBatch);
    const end = offset + run.end - first;
    function* payloads(): Generator<{ bytes: Buffer; flags: number; start: number; end: number }> {
      const fragments = new Fragments(file, framing);
      for (let start = offset; start < end && !fragments.read(start); start = fragments.end) {
        yield { bytes: fragments.payload, flags: fragments.flags, start, end: fragments.end };
      }
    }
    function* records(): Generator<DecodedRecord> {
      for (const { bytes, start, end } of payloads()) yield* recordsOf(bytes, start, end);
    }
    return { file: file.path, offset, end, count: run.count, records, payloads };
  }

  /** The batch that was just read, expanded if the log is compressed. */
  #batch(): Buffer | undefined {
    const { payload } = this.#fragments;
    if (this.#compression === 0) return payload;
    try {
      return this.#compression === ZSTD ? expandZstd(payload, MOST_BATCH_BYTES) : undefined;
    } catch {
      return undefined;
    }
  }

  #stretch(file: LogFile, isManifest: boolean): { stretch: Stretch; unknown?: string } {
    const { start: offset, end, flags, payload } = this.#fragments;
    const stretch: Stretch = {
      file: file.path,
      offset,
      end,
      count: 0,
      records: () => [],
      payloads: () => [{ bytes: payload, flags }],
    };
    if (flags !== BATCH && flags !== RECYCLED_BATCH) {
      if (flags === COMPRESSION_NOTE) this.#compression = payload[0];
      return {
        stretch,
        unknown: KNOWN_NOTES.includes(flags) ? "" : `unknown record type ${flags}`,
      };
    }
    const batch = this.#batch();
    const count = batch && !isManifest
      ? unlessMalformed(() => countOperations(batch, 0, batch.length))
      : undefined;
    if (batch && count !== undefined) {
      this.#nextSequence = sequenceOf(batch, 0) + sequencesTaken(batch, 0);
    }
    if (batch && count !== undefined && count >= 0) {
      stretch.count = count;
      stretch.records = () => recordsOf(batch, offset, end);
      return { stretch };
    }
    const sequence = count === undefined ? null : sequenceOf(batch!, 0);
    const fields: Fields = { sequence, op: isManifest ? "manifest" : "unknown" };
    setBytes(fields, "value", batch ?? payload);
    stretch.count = 1;
    stretch.records = () => [{ position: sequence ?? 0, offset, bytes: end - offset, fields }];
    const unknown = !batch
      ? `records cannot be expanded with compression type ${this.#compression}`
      : count === undefined
      ? "a sound record is not a write batch"
      : `unknown operation tag ${-1 - count}`;
    return { stretch, unknown: isManifest ? "" : unknown };
  }

  /** The sequence number of the batch that was just read, if it is one. */
  #sequenceRead(): number | undefined {
    const { flags } = this.#fragments;
    const batch = flags === BATCH || flags === RECYCLED_BATCH ? this.#batch() : undefined;
    return batch && batch.length >= BATCH_HEADER_BYTES ? sequenceOf(batch, 0) : undefined;
  }

  #flaw(file: LogFile, place: Place, failure: Failure): Flaw | "mended" | undefined {
    const fragments = this.#fragments;
    const { start: offset, failedAt } = fragments;
    const isRecycled = (fragments.framing as LevelDbFraming).logNumber !== undefined;
    const isOldContent = isRecycled && failedAt === offset && fragments.header.part < 0;
    const expected = this.#nextSequence;
    let found: number | undefined;
    // The engines accept a gap in the sequence, but not a step back.
    const next = fragments.search(() =>
      (found = this.#sequenceRead()) === undefined ||
      found >= (expected ?? 0) - 1
    );
    // Without the note that starts a compressed log, no record after it could be read.
    const hasLostNote = offset === 0 && this.#looksCompressed(next.offset);
    if (hasLostNote) this.#compression = ZSTD;
    const corrections = () =>
      hasLostNote
        ? [compressionNote(file)]
        : fragments.corrections(this.files, place.offset, () => true);
    const isAtEnd = next.offset === undefined && !next.isFollowed;
    if (isAtEnd && file.skipZeros(offset) >= file.size) return undefined;
    if (isAtEnd && isOldContent && corrections().length !== 1) return undefined;
    // The owner may have written this record while we searched.
    file.refresh();
    if (!fragments.read(place.offset)) return "mended";
    const end = next.offset ?? file.size;
    const isExact = !hasLostNote && next.offset !== undefined && found !== undefined &&
      expected !== undefined;
    const bound = this.#compression ? Infinity : Math.ceil((end - offset) / SHORTEST_OPERATION);
    const blockEnd = failedAt - failedAt % BLOCK_BYTES + BLOCK_BYTES;
    return {
      ...isAtEnd ? endFlaw(file, place, offset, REASONS[failure]) : {
        severity: "damage",
        kind: "bad-record",
        file: file.path,
        offset,
        end,
        description: REASONS[failure],
      },
      onStart: place.log.system === "RocksDB" ? "stops" : blockEnd,
      salvage: "lossy",
      loss: { records: isExact ? Math.max(0, found! - expected) : bound, isExact },
      corrections,
    };
  }

  #looksCompressed(offset: number | undefined): boolean {
    if (offset === undefined || this.#fragments.read(offset)) return false;
    return this.#fragments.payload.toString("hex", 0, 4) === "28b52ffd";
  }
}

function compressionNote({ path }: LogFile): Correction {
  const note = new LevelDbFraming().encode(WHOLE, COMPRESSION_NOTE, Buffer.from([ZSTD, 0, 0, 0]));
  return {
    patches: [patchOf(path, 0, note)],
    description: "put back the note that the log is compressed",
  };
}

function* recordsOf(batch: Buffer, offset: number, batchEnd: number): Generator<DecodedRecord> {
  for (const { fields, bytes } of operationsOf(batch)) {
    yield { position: fields.sequence as number, offset, bytes, batchEnd, fields };
  }
}
