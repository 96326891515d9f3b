// What Prometheus logs. A record's first byte is its type, and the rest is a list of items.
import { ByteReader, Malformed } from "../decode/byte_reader.ts";
import type { Fields } from "../format.ts";

export const [SERIES, SAMPLES] = [1, 2];
const [TOMBSTONES, EXEMPLARS, METADATA] = [3, 4, 6];

/** Types that we name and keep, but whose items we do not decode. */
const UNDECODED: Record<number, string> = {
  5: "chunk_markers",
  7: "histograms",
  8: "float_histograms",
  9: "custom_bucket_histograms",
  10: "custom_bucket_float_histograms",
  11: "samples_with_start_times",
  12: "histograms_with_start_times",
  13: "float_histograms_with_start_times",
};

const METRIC_TYPES = [
  "unknown",
  "counter",
  "gauge",
  "histogram",
  "gaugehistogram",
  "summary",
  "info",
  "stateset",
];
/** The NaN that marks a series as stale. */
const STALE = "7ff0000000000002";

export type Labels = Record<string, string>;

/** An item of a record. `series` is the id that a series record gave to its labels. */
export interface Item extends Fields {
  type: string;
  series?: number;
}

export function isKnownType(type: number): boolean {
  return type in UNDECODED || (type >= SERIES && type <= METADATA);
}

function readId(reader: ByteReader): number {
  const at = reader.skip(8);
  return reader.bytes.readInt32BE(at) * 2 ** 32 + reader.bytes.readUInt32BE(at + 4);
}

function readLabels(reader: ByteReader): Labels {
  const pairs: [string, string][] = [];
  for (let left = reader.varint(); left > 0; left--) {
    pairs.push([reader.string().toString(), reader.string().toString()]);
  }
  return Object.fromEntries(pairs);
}

/** JSON has no NaN or infinity, so those are text, spelled as Prometheus spells them. */
function readValue(reader: ByteReader): Fields {
  const at = reader.skip(8);
  const value = reader.bytes.readDoubleBE(at);
  if (Number.isFinite(value)) return { value };
  if (!Number.isNaN(value)) return { value: value > 0 ? "+Inf" : "-Inf" };
  const isStale = reader.bytes.toString("hex", at, at + 8) === STALE;
  return isStale ? { value: "NaN", stale: true } : { value: "NaN" };
}

function readMetadata(reader: ByteReader): Item {
  const series = reader.varint();
  const metricType = METRIC_TYPES[reader.byte()] ?? "unknown";
  const { UNIT: unit, HELP: help } = readLabels(reader);
  return { type: "metadata", series, metric_type: metricType, unit, help };
}

/** Decodes a record. It throws `Malformed` if one of a known type does not have its shape. */
export function* itemsOf(record: Buffer): Generator<Item> {
  const reader = new ByteReader(record);
  const type = reader.byte();
  if (type === SAMPLES || type === EXEMPLARS) {
    if (reader.isDone) return;
    const [baseId, baseTime] = [readId(reader), readId(reader)];
    while (!reader.isDone) {
      const series = baseId + reader.zigzag();
      const point = { series, timestamp: baseTime + reader.zigzag(), ...readValue(reader) };
      if (type === SAMPLES) yield { type: "sample", ...point };
      else yield { type: "exemplar", ...point, exemplar_labels: readLabels(reader) };
    }
  } else if (type === SERIES) {
    while (!reader.isDone) {
      yield { type: "series", series: readId(reader), labels: readLabels(reader) };
    }
  } else if (type === TOMBSTONES) {
    while (!reader.isDone) {
      yield {
        type: "tombstone",
        series: readId(reader),
        from: reader.zigzag(),
        to: reader.zigzag(),
      };
    }
  } else if (type === METADATA) {
    while (!reader.isDone) yield readMetadata(reader);
  } else yield { type: UNDECODED[type] ?? "unknown", record_type: type, length: record.length };
}

/** Calls `visit` with the series of each sample, without decoding the rest. */
export function forEachSample(record: Buffer, visit: (series: number) => void): void {
  const reader = new ByteReader(record, 1);
  if (reader.isDone) return;
  const baseId = readId(reader);
  reader.skip(8);
  if (reader.isDone) throw new Malformed("a record of samples has none");
  while (!reader.isDone) {
    const series = baseId + reader.zigzag();
    reader.varint();
    reader.skip(8);
    visit(series);
  }
}
