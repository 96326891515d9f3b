// Counts a log's entries over time, for each topic, in one pass.
import { WalError } from "../errors.ts";
import { type Damage, readRuns } from "../log/mod.ts";
import { logOf, type SourceOptions, withSource } from "../source/mod.ts";
import { Findings, type Problem, problemOf } from "./problem.ts";
import { type Inspected, inspected } from "./reports.ts";

const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3_600_000, 86_400_000];
/** Each step is a multiple of the one before, so that counts can be merged as the range grows. */
const STEPS_MS = [
  1,
  10,
  100,
  SECOND,
  5 * SECOND,
  15 * SECOND,
  30 * SECOND,
  MINUTE,
  5 * MINUTE,
  15 * MINUTE,
  30 * MINUTE,
  HOUR,
  3 * HOUR,
  6 * HOUR,
  12 * HOUR,
  DAY,
];
/** Topics past this many are counted together, to bound the memory. */
const MOST_TOPICS = 1000;

export interface Timeline extends Inspected {
  /** Where the first interval starts, in milliseconds since 1970, and how long each is. */
  startMs: number;
  stepMs: number;
  /** The entries in each interval, busiest topic first. A name of undefined stands for all others. */
  topics: { name: string | undefined; entries: number; counts: number[] }[];
  problems: Problem[];
}

class Histogram {
  stepMs = STEPS_MS[0];
  first = Infinity;
  last = -Infinity;
  readonly topics = new Map<string | undefined, Map<number, number>>();

  constructor(private readonly intervals: number) {}

  add(topic: string, timeMs: number, count: number): void {
    this.first = Math.min(this.first, timeMs);
    this.last = Math.max(this.last, timeMs);
    while (this.indexOf(this.last) - this.indexOf(this.first) >= this.intervals) this.widen();
    const name = this.topics.has(topic) || this.topics.size < MOST_TOPICS ? topic : undefined;
    if (!this.topics.has(name)) this.topics.set(name, new Map());
    const [counts, index] = [this.topics.get(name)!, this.indexOf(timeMs)];
    counts.set(index, (counts.get(index) ?? 0) + count);
  }

  indexOf(timeMs: number): number {
    return Math.floor(timeMs / this.stepMs);
  }

  private widen(): void {
    const before = this.stepMs;
    this.stepMs = STEPS_MS.find((step) => step > before) ?? 2 * before;
    for (const [name, counts] of this.topics) {
      const merged = new Map<number, number>();
      for (const [index, count] of counts) {
        const wider = this.indexOf(index * before);
        merged.set(wider, (merged.get(wider) ?? 0) + count);
      }
      this.topics.set(name, merged);
    }
  }
}

/** The entries of each topic over time, in at most `intervals` equal steps (60). It needs the key. */
export async function inspectTimeline(
  path: string | URL,
  options: SourceOptions & { intervals?: number } = {},
): Promise<Timeline> {
  const { intervals = 60 } = options;
  if (!(intervals >= 2)) throw new WalError("invalid", "intervals must be 2 or more");
  return await withSource(path, options, (source) => {
    const log = logOf(source);
    if (!log.encryption.usable) {
      const message =
        `${source.path} is encrypted; a timeline needs its key or passphrase (\`{ secret }\`)`;
      throw new WalError("key", message, { file: source.path });
    }
    const [histogram, findings] = [new Histogram(intervals), new Findings()];
    const onDamage = (damage: WalError): void => findings.problem(problemOf(damage as Damage));
    for (const { topic, timeUs, count } of readRuns(log, { onDamage, onGap() {} })) {
      histogram.add(topic, timeUs / 1000, count);
    }
    const start = histogram.topics.size > 0 ? histogram.indexOf(histogram.first) : 0;
    const topics = [...histogram.topics].map(([name, byIndex]) => {
      const length = histogram.indexOf(histogram.last) - start + 1;
      const counts = Array.from({ length }, (_, at) => byIndex.get(start + at) ?? 0);
      return { name, entries: counts.reduce((sum, count) => sum + count), counts };
    }).sort((a, b) => b.entries - a.entries);
    const { stepMs } = histogram;
    return {
      ...inspected(source),
      startMs: start * stepMs,
      stepMs,
      topics,
      problems: findings.problems,
    };
  });
}
