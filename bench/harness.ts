// Times walctl beside its peers. The sides take turns, so that a slow spell of the machine falls on
// all of them, and every run's output is checked. A first round, not timed, warms the caches and
// measures peak memory.
import { spawnSync } from "node:child_process";
import { closeSync, mkdirSync, openSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";

export * from "../tests/support/paths.ts";

/** A file in `bench/cases` exports `cases: Case[]`. */
export interface Case {
  name: string;
  run(bench: Bench): Promise<void>;
}

/** One contestant. Give `command` for a process, or `run` for work driven from here. */
export interface Side {
  label: string;
  /** Not timed: resets the side's files before each run. */
  before?(): unknown;
  command?: string[];
  /** Files for the command's stdin and stdout. Without `stdout`, `check` is given the output. */
  stdin?: string;
  stdout?: string;
  /** For a command that times itself: its milliseconds, from its output. */
  timeOf?(output: string): number;
  /** May return its own milliseconds, to leave its preparation out. */
  run?(): number | void | Promise<number | void>;
  /** Not timed: throws unless the run did the whole of the work. */
  check(output: string): unknown;
}

export interface Peer extends Side {
  /** Target: we are at least this many times as fast. */
  timesAsFast?: number;
  /** Target: we take at most this many times its time. */
  timesAsLong?: number;
  /** Target: our peak memory is at most this many times its peak. */
  timesMemory?: number;
}

export interface Comparison {
  /** The work, as the table shows it. Every side does the same amount. */
  title: string;
  ours: Side;
  peers: Peer[];
  rounds?: number;
  /** Target for our command's peak memory, in millions of bytes. */
  maxMegabytes?: number;
}

/** A figure that has no peer, such as a latency. */
export interface Figure {
  title: string;
  value: number;
  unit: string;
  atMost?: number;
  atLeast?: number;
}

export interface Timing {
  label: string;
  medianMs: number;
  leastMs: number;
  mostMs: number;
  megabytes?: number;
}

export interface Result {
  title: string;
  ours: Timing;
  peers: (Timing & Pick<Peer, "timesAsFast" | "timesAsLong" | "timesMemory">)[];
  maxMegabytes?: number;
}

export function median(values: number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** Runs a program that must succeed, and gives its stdout and how long it took. */
function execute(command: string[], stdin?: string, stdout?: string) {
  const input = stdin ? openSync(stdin, "r") : "ignore";
  const output = stdout ? openSync(stdout, "w") : "pipe";
  const startMs = performance.now();
  const ran = spawnSync(command[0], command.slice(1), {
    stdio: [input, output, "pipe"],
    maxBuffer: 2 ** 30,
  });
  const elapsedMs = performance.now() - startMs;
  for (const file of [input, output]) if (typeof file === "number") closeSync(file);
  if (ran.error) throw new Error(`cannot run ${command[0]}: ${ran.error.message}`);
  if (ran.status !== 0) {
    throw new Error(`${command.join(" ")} ended with ${ran.status ?? ran.signal}: ${ran.stderr}`);
  }
  return { output: ran.stdout?.toString() ?? "", elapsedMs };
}

/** For preparing and checking: runs a program that must succeed, and gives its stdout. */
export function outputOf(command: string[], stdin?: string, stdout?: string): string {
  return execute(command, stdin, stdout).output;
}

export function remove(...paths: string[]): void {
  for (const path of paths) rmSync(path, { recursive: true, force: true });
}

export class Bench {
  constructor(
    /** Kept for the whole run, for inputs that cases share. */
    readonly sharedDirectory: string,
    private readonly directory: string,
    private readonly options: { rounds?: number; report(result: Result | Figure): void },
  ) {
    mkdirSync(directory, { recursive: true });
  }

  /** A path in this case's own directory, which is removed when the case ends. */
  path(name: string): string {
    return join(this.directory, name);
  }

  record(figure: Figure): void {
    this.options.report(figure);
  }

  async compare({ title, ours, peers, rounds = 7, maxMegabytes }: Comparison): Promise<Result> {
    const sides = [ours, ...peers];
    const megabytes: (number | undefined)[] = [];
    for (const side of sides) megabytes.push(await this.warmUp(side));
    const timesMs = sides.map((): number[] => []);
    for (let round = 0; round < (this.options.rounds ?? rounds); round++) {
      for (const [index, side] of sides.entries()) timesMs[index].push(await this.time(side));
    }
    if (!timesMs.flat().every((ms) => ms > 0 && ms < Infinity)) {
      throw new Error(`a side gave no usable time: ${timesMs.join(" | ")}`);
    }
    const [ourTiming, ...timings] = sides.map(({ label }, index) => ({
      label,
      medianMs: median(timesMs[index]),
      leastMs: Math.min(...timesMs[index]),
      mostMs: Math.max(...timesMs[index]),
      megabytes: megabytes[index],
    }));
    const result = {
      title,
      ours: ourTiming,
      peers: peers.map(({ timesAsFast, timesAsLong, timesMemory }, index) => {
        return { ...timings[index], timesAsFast, timesAsLong, timesMemory };
      }),
      maxMegabytes,
    };
    this.options.report(result);
    return result;
  }

  /** GNU time measures the memory, since a direct child's peak starts at its parent's. */
  private async warmUp(side: Side): Promise<number | undefined> {
    const report = this.path("peak-memory");
    const command = side.command && ["time", "-f", "%M", "-o", report, ...side.command];
    await this.time({ ...side, command });
    return command && Number(readFileSync(report, "utf8")) * 1024 / 1e6;
  }

  private async time(side: Side): Promise<number> {
    await side.before?.();
    // Otherwise one side's syncs would pay for what another left unwritten.
    outputOf(["sync", "-f", this.directory]);
    if (side.command) {
      const { output, elapsedMs } = execute(side.command, side.stdin, side.stdout);
      await side.check(output);
      return side.timeOf?.(output) ?? elapsedMs;
    }
    const startMs = performance.now();
    const elapsedMs = await side.run!() ?? performance.now() - startMs;
    await side.check("");
    return elapsedMs;
  }
}
