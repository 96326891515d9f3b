// Reads Prometheus's segments, and searches on past damage byte by byte.
import { counted } from "../../units.ts";
import { unlessMalformed } from "../decode/byte_reader.ts";
import { Fragments, REASONS } from "../decode/fragments.ts";
import { endFlaw, type FileReading, type Place } from "../files/file_by_file.ts";
import type { LogFile, OpenFiles } from "../files/log_file.ts";
import type { DecodedRecord, Flaw, Step, Stretch } from "../format.ts";
import { expand, framing, SNAPPY, SNAPPY_BEST_RATIO, ZSTD } from "./framing.ts";
import { forEachSample, isKnownType, itemsOf, type Labels, SAMPLES, SERIES } from "./records.ts";

/** Two one-byte differences and a double. */
const SHORTEST_SAMPLE = 10;

function countItems(record: Buffer): number | undefined {
  return unlessMalformed(() => {
    let count = 0;
    if (record[0] === SAMPLES) forEachSample(record, () => count++);
    else for (const _item of itemsOf(record)) count++;
    return count;
  });
}

/** The record that was just read, if its fragments expand to something that parses. */
function recordRead({ payload, flags }: Fragments): { record: Buffer; count: number } | undefined {
  const record = expand(payload, flags);
  const count = record && countItems(record);
  if (!record || count === undefined) return undefined;
  // A flipped flag makes compressed bytes look like a plain record of a type that we cannot check.
  const isCheckable = record[0] <= 4 || record[0] === 6;
  const isCompressed = flags === 0 && !(isCheckable && record[0] > 0) &&
    [SNAPPY, ZSTD].some((other) => {
      const inner = expand(payload, other);
      return inner && isKnownType(inner[0]) && countItems(inner) !== undefined;
    });
  return isCompressed ? undefined : { record, count };
}

export class PrometheusReading implements FileReading {
  readonly ifMissing = { onStart: "refuses", salvage: "lossy" } as const;
  readonly isNumberedInOrder = true;
  /** The labels of each series, as JSON, which takes far less memory than an object. */
  readonly #labels = new Map<number, string>();
  readonly #namedTypes = new Set<number>();
  #position = 1;
  #hasLostRecords = false;
  /** An empty file may be sound. Samples whose series nothing names show that it is not. */
  #emptyFile: string | undefined;
  #orphans = 0;
  #flagsSeen = 0;

  constructor(private readonly files: OpenFiles) {}

  onBreak(): void {
    this.#hasLostRecords = true;
  }

  *read(file: LogFile, place: Place): Generator<Step> {
    const fragments = new Fragments(file, framing);
    while (place.offset < file.size) {
      const failure = fragments.read(place.offset);
      const found = failure ? undefined : recordRead(fragments);
      if (found) {
        const stretch = this.#stretch(fragments, found.record, found.count);
        const [type] = found.record;
        place.offset = stretch.end;
        yield stretch;
        if (isKnownType(type) || this.#namedTypes.has(type)) continue;
        this.#namedTypes.add(type);
        const at = { file: file.path, offset: stretch.offset, end: stretch.end };
        const description = `unknown record type ${type}`;
        yield { severity: "notice", kind: "unknown-record", ...at, description };
        continue;
      }
      if (place.isPolling) break;
      const flaw = this.#flaw(fragments, place, failure ? REASONS[failure] : undefined);
      if (flaw === "mended") continue;
      if (!flaw) break;
      yield flaw;
      if (flaw.isCorrected) continue;
      if (flaw.severity === "torn") break;
      this.#hasLostRecords = true;
      place.offset = flaw.end;
    }
    if (place.offset === 0 && !place.isLast) this.#emptyFile ??= file.path;
    if (this.#orphans > 0) yield this.#orphanFlaw(file);
  }

  #stretch(fragments: Fragments, record: Buffer, count: number): Stretch {
    const { file, start: offset, end, flags, payload } = fragments;
    const labels = this.#labels;
    const first = this.#position;
    this.#position += count;
    this.#flagsSeen |= flags;
    if (record[0] === SERIES) {
      for (const item of itemsOf(record)) labels.set(item.series!, JSON.stringify(item.labels));
    } else if (record[0] === SAMPLES && (this.#hasLostRecords || this.#emptyFile)) {
      forEachSample(record, (series) => this.#orphans += labels.has(series) ? 0 : 1);
    }
    function* records(): Generator<DecodedRecord> {
      let position = first;
      for (const { type, ...rest } of itemsOf(record)) {
        const known = rest.series === undefined ? undefined : labels.get(rest.series) ?? "null";
        const fields = { type, labels: known && JSON.parse(known) as Labels | null, ...rest };
        yield {
          position: position++,
          offset,
          bytes: (end - offset) / count,
          batchEnd: end,
          fields,
        };
      }
    }
    return {
      file: file.path,
      offset,
      end,
      count,
      records,
      payloads: () => [{ bytes: payload, flags }],
    };
  }

  #flaw(fragments: Fragments, place: Place, failure?: string): Flaw | "mended" | undefined {
    const { file, start: offset } = fragments;
    const parses = (): boolean => recordRead(fragments) !== undefined;
    if (file.skipZeros(place.offset) >= file.size) return undefined;
    // A record whose checksums hold is damaged only as far as its own end.
    const next = failure ? fragments.search(parses) : { offset: fragments.end, isFollowed: true };
    // The owner may have written this record while we searched.
    file.refresh();
    if (!fragments.read(place.offset) && parses()) return "mended";
    const description = failure ?? "a record cannot be decoded";
    const end = next.offset ?? file.size;
    const ratio = this.#flagsSeen & ZSTD ? Infinity : SNAPPY_BEST_RATIO;
    return {
      ...next.isFollowed
        ? { severity: "damage", kind: "bad-record", file: file.path, offset, end, description }
        : endFlaw(file, place, offset, description),
      onStart: /checkpoint\.\d+\/\d+$/.test(file.path) ? "refuses" : "stops",
      salvage: "lossy",
      loss: { records: Math.ceil((end - offset) * ratio / SHORTEST_SAMPLE), isExact: false },
      corrections: () => fragments.corrections(this.files, place.offset, parses),
    };
  }

  /** Prometheus ignores the samples of a series whose own record was lost. */
  #orphanFlaw(file: LogFile): Flaw {
    const records = this.#orphans;
    this.#orphans = 0;
    const samples = counted(records, "sample");
    const cause = this.#hasLostRecords
      ? {
        description: `the series of ${samples} was named only in a damaged record`,
        loss: { records, isExact: true },
      }
      : {
        description: `Prometheus will ignore ${samples}, whose series no record names; ` +
          `${this.#emptyFile} is empty, and a repair can fill it from a copy`,
      };
    const at = { file: file.path, offset: 0, end: 0 };
    return { severity: "notice", kind: "orphaned-samples", ...at, ...cause };
  }
}
