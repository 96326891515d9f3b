// Prometheus. The log is the newest `wal/checkpoint.N/`, then the segments above N in `wal/`, and
// then the samples that came out of order, in `wbl/`.
import { basename, dirname, join, resolve } from "node:path";
import { quoted, TimeRange, timeText } from "../decode/fields.ts";
import { BLOCK_BYTES, Fragments, reframe } from "../decode/fragments.ts";
import { FileByFile } from "../files/file_by_file.ts";
import { loneMember, numberedFiles } from "../files/listing.ts";
import { LogFile } from "../files/log_file.ts";
import type { Fields, Location, LogFormat, Member, Summariser } from "../format.ts";
import { framing } from "./framing.ts";
import { CHECKPOINT_NAME, membersOf, RANKS, SEGMENT_NAME, segmentsIn } from "./listing.ts";
import { PrometheusReading } from "./reader.ts";
import type { Labels } from "./records.ts";

function recognises(head: Buffer): boolean {
  const fragments = new Fragments(new LogFile("", [], head), framing);
  return !fragments.check(0) && fragments.header.dataBytes > 0;
}

function locationOf(directory: string, members: Member[]): Location {
  if (CHECKPOINT_NAME.test(basename(resolve(directory)))) directory = join(directory, "..");
  const root = /^(wal|wbl)$/.test(basename(resolve(directory))) ? join(directory, "..") : directory;
  // Debian's build makes no lock file by default, but the newest segment is always held open.
  const newest = numberedFiles(join(root, "wal"), SEGMENT_NAME).slice(-1).map(({ path }) => path);
  return { system: "Prometheus", root, members, lockFiles: [join(root, "lock"), ...newest] };
}

function findIn(directory: string): Location | undefined {
  for (const wal of [join(directory, "wal"), directory]) {
    const members = membersOf(wal);
    if (members.length === 0) continue;
    const outOfOrder = wal === directory ? [] : segmentsIn(join(directory, "wbl"), RANKS);
    return locationOf(wal, [...members, ...outOfOrder]);
  }
}

/** As PromQL writes a series: `up{job="node"}`. */
function seriesText(labels: Labels | null | undefined, series?: unknown): string {
  if (!labels) return `(series ${series})`;
  const pairs = Object.entries(labels).filter(([name]) => name !== "__name__")
    .map(([name, value]) => `${quoted(name)}=${quoted(value).replace(/^[^"].*/, '"$&"')}`);
  const name = labels.__name__ === undefined ? "" : quoted(labels.__name__);
  return pairs.length > 0 || !name ? `${name}{${pairs.join(",")}}` : name;
}

function describe(fields: Fields): string {
  const { type, value, timestamp } = fields;
  if (fields.series === undefined) {
    return `${type} (type ${fields.record_type}, ${fields.length} bytes)`;
  }
  const start = `${type} ${seriesText(fields.labels as Labels | null, fields.series)}`;
  if (type === "series") return `${start} id=${fields.series}`;
  if (type === "metadata") {
    return `${start} ${fields.metric_type} ${quoted(String(fields.help ?? ""))}`;
  }
  if (type === "tombstone") {
    return `${start} ${timeText(Number(fields.from))} to ${timeText(Number(fields.to))}`;
  }
  const point = `${start} ${fields.stale ? "stale" : value} ${timeText(Number(timestamp))}`;
  return type === "exemplar" ? `${point} ${seriesText(fields.exemplar_labels as Labels)}` : point;
}

function summariser({ members }: Location): Summariser {
  const times = new TimeRange();
  const totals = { series: 0, samples: 0, samples_without_a_series: 0 };
  return {
    add(fields, count): void {
      count("record_types", String(fields.type));
      if (fields.type === "series") totals.series++;
      if (fields.type !== "sample") return;
      totals.samples++;
      times.add(fields.timestamp as number);
      const labels = fields.labels as Labels | null;
      if (!labels) return void totals.samples_without_a_series++;
      count("metrics", quoted(labels.__name__ ?? ""));
      count("series", seriesText(labels));
    },
    facts: () => ({
      ...totals,
      ...times.facts(),
      checkpoint: members[0]?.rank < 0 && !members[0].missing
        ? basename(dirname(members[0].path))
        : "none",
      segments_after_the_checkpoint: members.filter(({ rank }) => rank >= 0 && rank < RANKS).length,
    }),
  };
}

export const prometheus: LogFormat = {
  recognises,
  claims: (path) =>
    SEGMENT_NAME.test(basename(path)) &&
    /^(wal|wbl|checkpoint\.\d+)$/.test(basename(dirname(resolve(path)))),
  findIn,
  findAt: (path) => ({
    ...locationOf(dirname(path), []),
    ...loneMember(path, numberedFiles(dirname(path), SEGMENT_NAME)),
  }),
  reader(files) {
    const reading = new PrometheusReading(files);
    // The two directories grow side by side, so each needs a place of its own for a follower.
    const readers = [new FileByFile(files, reading), new FileByFile(files, reading)];
    return {
      *read(log) {
        for (const [index, reader] of readers.entries()) {
          const members = log.members.filter(({ rank }) => rank >= RANKS === (index === 1));
          yield* reader.read({ ...log, members });
        }
      },
    };
  },
  describe,
  summariser,
  positionName: "record",
  rewrite(_file, steps, write): void {
    const size = reframe(framing, steps, write);
    write(Buffer.alloc((BLOCK_BYTES - size % BLOCK_BYTES) % BLOCK_BYTES));
  },
  importAs: "entries",
  lastResort: "move wal/ aside and start Prometheus, which then has only its finished blocks",
};
