// One machine between two power cuts: a disk, the processes on it, and what they were promised.
import type { DiskCall, MemoryDisk } from "../../src/io/memory/memory_disk.ts";
import { keepUp } from "../../src/engine/checkpoint.ts";
import { Engine, type EngineOptions } from "../../src/engine/engine.ts";
import type { Dice } from "./dice.ts";
import { changesDisk, lookAfresh, STORE } from "./look.ts";
import type { Model } from "./model.ts";
import { NO_BACKUP } from "./operations/copies.ts";
import { overlap } from "./overlap.ts";
import { Process } from "./process.ts";
import { chooseSchedule, type Profile } from "./profile.ts";
import { insist, match, type State } from "./state.ts";
import { type Choice, type Crash, type Operation, Step } from "./step.ts";

/** What the worlds of one seed share. */
export interface Run {
  dice: Dice;
  profile: Profile;
  /** How often each thing has happened. */
  tally: Record<string, number>;
  /** The number of runs of entries made so far. */
  labels: number;
  /** The latest time that any clock has shown. */
  latestMs: number;
  operations: Record<string, Operation>;
  /** This seed's mix of the writes that make up a store's ordinary use. */
  everyday: Choice[];
  /** The episodes and harms to which lives are narrowed; none for all. */
  only: readonly string[];
  trace?: (line: string) => void;
}

const NAMES = ["writer 1", "writer 2", "writer 3", "reader 1", "reader 2"];
const WRITERS = 3;

export class World {
  readonly dice: Dice;
  readonly profile: Profile;
  readonly model: Model;
  readonly processes: Process[] = [];
  readonly trace: Run["trace"];
  faultShare: number;
  crashRate: number;
  /** Rises whenever a conversion is tried. */
  keyGeneration = 0;
  backupPlace = NO_BACKUP;
  hasRebooted = false;
  /** No process acts between the calls of another. */
  isQuiet = false;
  hasFailedSync = false;
  private step?: Step;

  constructor(readonly run: Run, readonly disk: MemoryDisk, model: Model, depth = 0) {
    ({ dice: this.dice, profile: this.profile } = run);
    ({ faultShare: this.faultShare, crashRate: this.crashRate } = run.profile);
    this.model = model;
    this.trace = run.trace && ((line) => run.trace!("    ".repeat(depth) + line));
  }

  get hasTables(): boolean {
    return this.profile.tables || this.profile.cursors;
  }

  get holdsSnapshot(): boolean {
    return this.processes.some((process) => process.snapshot);
  }

  count(what: string): void {
    this.run.tally[what] = (this.run.tally[what] ?? 0) + 1;
  }

  /** Whether a conversion may have come since the process opened the store. */
  hasOldKey(process: Process): boolean {
    return process.keyGeneration !== this.keyGeneration;
  }

  async open(process: Process, extra?: EngineOptions): Promise<Engine> {
    if (process.engine) return process.engine;
    const { key } = this.model.current;
    if (this.profile.configure && this.dice.chance(0.3)) {
      process.schedule = chooseSchedule(this.dice);
    }
    process.keyGeneration = this.keyGeneration;
    return process.engine = await Engine.open(STORE, {
      disk: process.disk,
      mode: process.readOnly ? "read" : "write",
      secret: key && { key },
      waitMs: 2,
      bufferBytes: 0,
      upkeep: keepUp,
      overrides: { sync: process.schedule },
      onError: (error) => this.step?.fail(error, process),
      ...extra,
    });
  }

  syncsAlways(process: Process): boolean {
    return (process.schedule ?? this.model.current.settings?.sync) === "always";
  }

  acknowledge(process: Process, state: State, syncs: boolean): void {
    const { model } = this;
    const head = process.engine?.log.head;
    model.acknowledge(process.wrote = state, syncs ? Infinity : head!.acked.serial);
    if (syncs || this.syncsAlways(process)) model.makeDurable(state);
    else model.trustDurable(head!.durable.serial);
  }

  overlap(step: Step, caller: MemoryDisk): void {
    const others = this.processes.filter((other) =>
      other !== step.process && other.disk !== caller && other.disk.alive && other.engine
    );
    if (others.length > 0) overlap(step, this.dice.pick(others));
  }

  private choose(reads: boolean): Process {
    const { dice, processes } = this;
    // One writer does most, since a writer that has the log to itself takes other paths.
    const name =
      NAMES[reads ? WRITERS + dice.below(2) : dice.chance(0.5) ? 0 : dice.below(WRITERS)];
    let process = processes.find((process) => process.name === name);
    if (!process) processes.push(process = new Process(name, this.disk.spawn(), reads));
    return process;
  }

  end(process: Process): void {
    process.kill();
    this.processes.splice(this.processes.indexOf(process), 1);
  }

  /** Runs an operation, and returns the crashes that could have interrupted it. */
  async perform(name: string, operation: Operation): Promise<Crash[]> {
    const { disk, dice, trace } = this;
    const process = this.choose(operation.reads ?? false);
    trace?.(`${process.name}: ${name}`);
    if (!/^(append|put)/.test(name)) process.waitToNoticeMove();
    const step = this.step = new Step(this, process, operation);
    disk.hook = (call) => trace ? this.traced(step, call) : step.intercept(call);
    let failed = false;
    try {
      await operation.run(step);
    } catch (error) {
      failed = true;
      step.fail(error);
    }
    // The end of one automatic checkpoint may start another.
    for (let before = -1; before !== (before = step.calls);) {
      for (const { engine } of this.processes) await engine?.settled();
      await new Promise((resume) => setImmediate(resume));
    }
    disk.hook = this.step = undefined;
    disk.capacityBytes = Infinity;
    this.count(name);
    await step.settle();
    for (const each of [...this.processes]) this.retire(each, failed && each === process);
    disk.setTime(disk.now() + dice.below(300));
    this.run.latestMs = Math.max(this.run.latestMs, disk.now());
    if (dice.chance(this.crashRate) && !operation.reads) {
      step.crashes.push({ ...this.cutPower(), check: step.checkCrash });
    }
    return step.crashes;
  }

  private traced(step: Step, call: DiskCall) {
    const fault = step.intercept(call);
    const { name, path, position, length } = call;
    const place = position === undefined ? "" : ` at ${position}${length ? `+${length}` : ""}`;
    const result = fault
      ? ` -> ${fault.fail}${fault.afterBytes ? ` after ${fault.afterBytes}` : ""}`
      : "";
    if (fault || changesDisk(call)) this.trace!(`  ${name} ${path}${place}${result}`);
    return fault;
  }

  /** A process that has met a failure may carry on, if it can. */
  private retire(process: Process, failed: boolean): void {
    const poisoned = process.engine?.gate.isPoisoned;
    const givesUp = (failed && (this.hasOldKey(process) || process.isDisplaced)) ||
      (poisoned && this.dice.chance(0.7));
    if (!process.disk.alive || givesUp) this.end(process);
  }

  cutPower(): Crash {
    const { model: { fallbacks }, backupPlace } = this;
    const disk = this.disk.crash(this.dice.next());
    const place = "the next operation";
    return { disk, kind: "power cuts", place, backupPlace, allowed: () => fallbacks };
  }

  /** Checks the store as a new process finds it. */
  async check(): Promise<void> {
    const states = [this.model.current];
    match(states, await lookAfresh(this.disk, states, this.hasTables), "a new reader");
  }

  /** Closes a process's engine in good order. */
  async close(process: Process): Promise<void> {
    const { engine, wrote, disk } = process;
    process.dropReads();
    try {
      await engine?.close();
      insist(disk.openHandles === 0, `${process.name} left ${disk.openHandles} files open`);
    } finally {
      this.end(process);
    }
    if (!wrote || !engine || engine.gate.isPoisoned || engine.log.settings.sync === "never") return;
    this.model.makeDurable(wrote);
  }

  stop(): void {
    this.disk.hook = undefined;
    for (const process of this.processes.splice(0)) process.kill();
  }
}
