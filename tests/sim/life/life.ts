// A life is a side story of the main line. It starts from a copy of the disk, and goes through
// episodes that take several commands each: damage and repair, backups, restores and rollbacks.
import { MemoryDisk } from "../../../src/io/memory/memory_disk.ts";
import { Engine } from "../../../src/engine/engine.ts";
import type { Dice } from "../dice.ts";
import { STORE } from "../look.ts";
import { Model } from "../model.ts";
import { CREATE } from "../operations/log.ts";
import { type Entry, marked, NO_STORE, type State } from "../state.ts";
import type { Choice, Step } from "../step.ts";
import { World } from "../world.ts";

/** The store as it was at some time, with no process at work on it. */
export interface Moment {
  disk: MemoryDisk;
  state: State;
  /** The states that led to this one. Only trims, retention and erasures have taken from them. */
  line: readonly State[];
}

export interface Backup extends Omit<Moment, "disk"> {
  path: string;
  /** The store has only grown since, so the next backup has no reason to refuse. */
  isBehind: boolean;
  /** The store's log goes on from the end of the backup, so an archive must join it. */
  joins: boolean;
  /** The rows and cursors that repairs have changed since. A restore from here may have them back. */
  spared: Set<string>;
}

export interface Episode {
  weight: number;
  run(life: Life): Promise<unknown>;
}

export function secretOf({ key }: State) {
  return key && { key };
}

/** A line from which some entries have been taken, so that a backup which has them must keep them. */
export function without(line: readonly State[], isGone: (entry: Entry) => boolean): State[] {
  return line.map((state) =>
    state.entries.some(isGone)
      ? { ...state, entries: state.entries.filter((entry) => !isGone(entry)) }
      : state
  );
}

export class Life {
  readonly dice: Dice;
  /** Earlier versions of the store's files. */
  readonly moments: Moment[] = [];
  readonly backups = new Map<string, Backup>();
  /** The state at each time since the history last changed course. */
  timeline: { timeMs: number; state: State }[] = [];
  /** Nothing has come between the store and its archive. */
  isArchiveOurs: boolean;
  disk: MemoryDisk;
  state: State;
  line: readonly State[];
  private foreign?: MemoryDisk;

  /** `history` collects every state of every copy, and is shared with the lives that branch off. */
  constructor(readonly step: Step, start: Moment, readonly history: State[]) {
    this.dice = step.dice;
    ({ state: this.state, line: this.line } = start);
    this.disk = this.fork(start.disk);
    this.isArchiveOurs = !step.world.hasRebooted;
  }

  trace(line: string): void {
    this.step.world.trace?.(`  ${line}`);
  }

  count(what: string): void {
    this.step.world.count(what);
  }

  /** Two copies of a disk would otherwise draw the same salts, and write at the same times. */
  fork(disk: MemoryDisk): MemoryDisk {
    disk.random(new Uint8Array(4));
    const copy = disk.clone();
    copy.capacityBytes = Infinity;
    copy.setTime(this.step.world.run.latestMs += 10);
    return copy;
  }

  remember(): Moment {
    const moment = { disk: this.fork(this.disk), state: this.state, line: this.line };
    this.moments.push(moment);
    return moment;
  }

  /** Takes note of a state that the store reached in the ordinary way. */
  advance(state: State): void {
    this.state = marked(state);
    this.line = [...this.line, this.state];
    this.history.push(this.state);
  }

  /** Takes note of a restore, a rollback or a repair, after which no earlier copy need fit. */
  changeCourse(state: State, line: readonly State[]): void {
    this.line = line;
    this.advance(state);
    this.timeline = [];
    this.isArchiveOurs = false;
    for (const backup of this.backups.values()) backup.isBehind = backup.joins = false;
  }

  /** Runs ordinary operations. Their calls fail only if `faultShare` says so. */
  async perform(choices: Choice[], faultShare = 0): Promise<void> {
    const { run } = this.step.world;
    const model = new Model(this.state, []);
    const world = new World(run, this.disk, model, 1);
    Object.assign(world, { faultShare, crashRate: 0, isQuiet: true });
    try {
      for (const choice of choices) {
        const [before, known] = [this.state, model.history.length];
        await world.perform(choice.name, choice);
        // After a failure, the history also has states that were possible but did not come about.
        const passed = model.stale.length === 0 ? model.history.slice(known) : [];
        for (const state of passed) if (state !== model.current) this.advance(state);
        this.advance(model.current);
        this.noteChange(choice.name, before);
      }
      if (this.dice.chance(0.5) && faultShare === 0) {
        const current = world.processes.filter((process) => !world.hasOldKey(process));
        for (const process of current) await world.close(process);
      }
    } finally {
      world.stop();
    }
    this.disk = this.fork(this.disk);
  }

  private noteChange(name: string, before: State): void {
    const { state, disk, step: { world: { run } } } = this;
    const isCut = name.startsWith("truncate");
    const isConverted = state.key !== before.key;
    if (isCut || isConverted) this.timeline = [];
    if (isCut) this.line = without(this.line, ({ lsn }) => lsn! > state.lastLsn);
    for (const backup of this.backups.values()) {
      if (isCut) backup.isBehind = false;
      const isCutInto = isCut && state.lastLsn <= backup.state.lastLsn;
      if (isCutInto || isConverted || !state.settings!.archive) backup.joins = false;
    }
    this.timeline.push({ timeMs: disk.now() + 1, state });
    disk.setTime(run.latestMs = disk.now() + 2);
  }

  work(count = this.dice.between(1, 6)): Promise<void> {
    const { dice, step: { world: { run } } } = this;
    return this.perform(Array.from({ length: count }, () => dice.weighted(run.everyday)));
  }

  /** Opens the store for one command. */
  async command<T>(use: (engine: Engine) => Promise<T>, disk = this.disk): Promise<T> {
    const process = disk.spawn();
    let engine;
    try {
      const options = { disk: process, secret: secretOf(this.state), waitMs: 2, bufferBytes: 0 };
      engine = await Engine.open(STORE, { ...options, mode: "write" });
      return await use(engine);
    } finally {
      await engine?.close().catch(() => {});
      process.kill();
    }
  }

  /** A `cp -r` of the store, made at `origin`, that has been written to since. */
  async diverge(origin: Moment): Promise<Life> {
    this.trace("a copy goes its own way");
    const copy = new Life(this.step, origin, this.history);
    await copy.work();
    if (this.dice.chance(0.5)) await copy.perform([this.named("checkpoint")]);
    this.trace("back at the store");
    return copy;
  }

  /** Another store, with the same settings and secret. */
  async foreignDisk(): Promise<MemoryDisk> {
    if (this.foreign) return this.foreign;
    this.trace("another store is made");
    const disk = new MemoryDisk({ seed: this.dice.next() });
    const other = new Life(this.step, { disk, state: NO_STORE, line: [] }, []);
    await other.perform([{ ...CREATE, name: "create" }]);
    await other.work(8);
    await other.perform([this.named("checkpoint")]);
    this.trace("back at the store");
    return this.foreign = other.disk;
  }

  named(name: string): Choice {
    return { ...this.step.world.run.operations[name], name };
  }
}
