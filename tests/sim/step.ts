// One operation, with all that is done to it: failed calls, a kill, other processes at work between
// its calls, and copies of the disk as a crash at each call would leave it.
import { hasCode, WalError } from "../../src/errors.ts";
import type { DiskCall, DiskFault, MemoryDisk } from "../../src/io/memory/memory_disk.ts";
import type { Engine } from "../../src/engine/engine.ts";
import type { Dice } from "./dice.ts";
import { changesDisk, lookAfresh } from "./look.ts";
import { applied, type Effect, markReleasable, outcomes, statesAfter } from "./model.ts";
import type { BackupPlace } from "./operations/copies.ts";
import { deleteLocks } from "./operations/meddling.ts";
import type { Process } from "./process.ts";
import type { Feature, Profile } from "./profile.ts";
import { marked, match, pinned, type Seen, type State } from "./state.ts";
import type { World } from "./world.ts";

export interface Operation {
  weight: number;
  needs?: Feature[];
  /** It runs in a process that opened the store read-only. */
  reads?: boolean;
  /** Its effect depends on what other processes do first, so they stand still. */
  alone?: boolean;
  /** Below 1 for one that has so many calls that it would take most of the crashes. */
  crashShare?: number;
  run(step: Step): Promise<unknown>;
}

export type Choice = Operation & { name: string };

export interface Crash {
  disk: MemoryDisk;
  kind: "power cuts" | "kills";
  /** The call that it came before. */
  place: string;
  allowed(): State[];
  /** After a kill, what a power cut may still go back to. */
  fallbacks?(): State[];
  backupPlace: BackupPlace;
  /** Checks whatever the operation was writing outside the store. */
  check?: (disk: MemoryDisk) => Promise<void>;
}

const CANNOT_FAIL = new Set(["close", "unlock", "watch", "sleep", "pause"]);
/** Calls that change nothing are many, and less is likely to go wrong at them. */
const READING_SHARE = 0.08;
/** A read that is overtaken without end gives up, and rightly. */
const MOST_OVERLAPS = 40;
const MOST_CRASHES = 48;
/** `close` reports again what poisoned a store in the background. */
const excused = new WeakSet<object>();

export class Step {
  readonly dice: Dice;
  readonly profile: Profile;
  readonly crashes: Crash[] = [];
  checkCrash: Crash["check"];
  /** Whether another process has written meanwhile. */
  overlapped = false;
  /** Disk calls so far, by any process. */
  calls = 0;
  private readonly effects: Effect[] = [];
  /** What the effects may have been applied to: the state at the start, and after each overlap. */
  private readonly bases: State[];
  private readonly staleAtStart: State[];
  private readonly glimpses: [Seen, string][] = [];
  private readonly faults: DiskCall["name"][] = [];
  private readonly errors: [unknown, Process][] = [];
  private faultRate = 0;
  private overlapRate = 0;
  private meddlingRate = 0;
  private overlaps = 0;
  private diskIsFull = false;

  constructor(readonly world: World, readonly process: Process, readonly operation: Operation) {
    const { dice, profile, model, disk } = world;
    this.dice = dice;
    this.profile = profile;
    this.bases = [model.current];
    this.staleAtStart = [...model.stale];
    if (profile.overlap && !operation.alone && !world.isQuiet) {
      this.overlapRate = dice.pick([0, 0.02, 0.1]);
    }
    if (profile.meddling && this.overlapRate > 0) this.meddlingRate = dice.pick([0, 0.03]);
    if (!dice.chance(world.faultShare)) return;
    this.diskIsFull = dice.chance(0.15);
    if (this.diskIsFull) disk.capacityBytes = disk.usedBytes + dice.pick([0, 40, 300, 5000]);
    else this.faultRate = dice.pick([0.03, 0.1, 0.3]);
  }

  get state(): State {
    return this.world.model.current;
  }

  get hasFaults(): boolean {
    return this.faults.length > 0 || this.diskIsFull;
  }

  /** The process's engine, opened if need be. */
  engine(): Promise<Engine> {
    return this.world.open(this.process);
  }

  /** Asks for a change. `write` gives its last LSN, if it has one. */
  async commit(effect: Effect, write: () => Promise<number | undefined | void>): Promise<void> {
    this.effects.push(effect);
    effect.lsn = await write() ?? undefined;
    effect.acknowledged = true;
  }

  /** For a change that was refused outright, and so must leave no trace. */
  withdraw(effect: Effect): void {
    this.effects.splice(this.effects.indexOf(effect), 1);
  }

  /** Waits for changes that were asked for together. */
  async all(commits: Promise<void>[]): Promise<void> {
    for (const result of await Promise.allSettled(commits)) {
      if (result.status === "rejected") this.fail(result.reason);
    }
  }

  /** Keeps what a reader saw, to be judged when it is known what became of the operation. */
  glimpse(seen: Seen, reader: string): void {
    this.glimpses.push([seen, reader]);
  }

  /** Takes in what another process has committed between two calls. */
  overlap(process: Process, effect: Effect): void {
    this.world.acknowledge(process, applied(this.state, effect), false);
    this.bases.push(this.state);
    markReleasable(this.state, this.world.disk.now());
  }

  fail(error: unknown, process = this.process): void {
    this.world.trace?.(`  error: ${(error as Error).message}`);
    this.errors.push([error, process]);
  }

  /** Decides what becomes of a call. */
  intercept(call: DiskCall): DiskFault | undefined {
    const { dice, world } = this;
    const changes = changesDisk(call);
    this.calls++;
    if (changes && call.process === this.process.disk && this.process.readOnly) {
      this.fail(new Error(`a reader called ${call.name} on ${call.path}`));
    }
    let crashes = changes ? world.crashRate * (this.operation.crashShare ?? 1) : 0;
    for (; crashes > 0 && dice.chance(crashes); crashes--) this.crash(`${call.name} ${call.path}`);
    if (this.meddlingRate > 0 && dice.chance(this.meddlingRate)) deleteLocks(world);
    if (dice.chance(this.overlapRate) && this.overlaps++ < MOST_OVERLAPS) {
      world.overlap(this, call.process);
    }
    if (!dice.chance(changes ? this.faultRate : this.faultRate * READING_SHARE)) return undefined;
    const kills = dice.chance(0.4) || CANNOT_FAIL.has(call.name);
    this.faults.push(call.name);
    this.faultRate = dice.pick([0, 0, 0.3]);
    world.count(kills ? "kills" : "failed calls");
    const fail = kills ? "kill" : changes ? dice.pick(["EIO", "ENOSPC"]) : "EIO";
    world.hasFailedSync ||= call.name === "sync" && !kills;
    // A kernel never leaves half of so small a write. That is tried all the same, except where the
    // head is the only record that a sync has failed, or that frames in flight are not to be read.
    const needsHead = world.hasFailedSync || (!kills && this.overlapRate > 0);
    const mayTear = !(needsHead && call.path.endsWith("/head"));
    return { fail, afterBytes: dice.chance(0.5) && mayTear ? dice.below(call.length ?? 0) : 0 };
  }

  crash(place: string): void {
    const { dice, effects, world: { disk, model, backupPlace } } = this;
    if (this.crashes.length >= MOST_CRASHES) this.crashes.splice(dice.below(MOST_CRASHES), 1);
    const [fallbacks, bases, check] = [model.fallbacks, [...this.bases], this.checkCrash];
    const afterPowerCut = () => [...fallbacks, ...statesAfter(bases, effects)];
    const shared = { place, backupPlace, check };
    if (dice.chance(Math.min(0.1, 0.1 / this.world.crashRate))) {
      const allowed = () => statesAfter(bases.slice(-1), effects);
      const killed = disk.clone();
      this.crashes.push({
        ...shared,
        disk: killed,
        kind: "kills",
        allowed,
        fallbacks: afterPowerCut,
      });
    } else {
      const crashed = disk.crash(dice.next());
      this.crashes.push({ ...shared, disk: crashed, kind: "power cuts", allowed: afterPowerCut });
    }
  }

  /** An error needs a cause among the things that were done to the operation. */
  private isExcused(error: unknown, process: Process): boolean {
    const { world } = this;
    if (!(error instanceof WalError)) return false;
    if (process.wasToldOfMove(error)) return true;
    if (error.kind === "system" || error.kind === "poisoned") {
      const injected = this.faults.length > 0 && hasCode(error, "EIO", "ENOSPC", "ESRCH");
      return injected || (this.diskIsFull && hasCode(error, "ENOSPC")) ||
        (error.kind === "poisoned" && process.engine!.gate.isPoisoned);
    }
    // To retention, a segment that cannot be read is damaged.
    if (hasCode(error, "removed-damage")) return this.isExcused(error.cause, process);
    if (hasCode(error, "held")) {
      // Retention warns that the archive, or another process's read of the tables, is in its way.
      const archives = world.model.visible.some(({ settings }) => settings?.archive);
      return archives || world.holdsSnapshot || this.overlapped;
    }
    if (error.kind === "key") return world.hasOldKey(process);
    return error.kind === "locked" && world.holdsSnapshot;
  }

  /** Brings the model up to date, and checks what the operation left. */
  async settle(): Promise<void> {
    const { world, world: { model }, effects, bases } = this;
    for (const [error, process] of this.errors) {
      if (!excused.has(error as object) && !this.isExcused(error, process)) throw error;
      excused.add(error as object);
    }
    const done = effects.filter((effect) => effect.acknowledged)
      .sort((a, b) => (a.lsn ?? 0) - (b.lsn ?? 0));
    const failed = effects.filter((effect) => !effect.acknowledged);
    for (const state of statesAfter(bases, effects)) markReleasable(state, world.disk.now());
    if (bases.length > 1 || failed.length > 0) this.acknowledgeUnordered(done, failed.length === 0);
    else {
      for (const effect of done) {
        const state = applied(model.current, effect);
        world.acknowledge(this.process, marked(state), effect.syncs ?? false);
      }
    }
    if (this.errors.length > 0 || this.faults.length > 0) {
      done.push(...await this.findSurvivors(failed));
    }
    const visible = [...this.staleAtStart, ...statesAfter(bases, done), model.current];
    for (const [seen, reader] of this.glimpses) match(visible, seen, reader);
    for (const { follower } of world.processes) follower?.notice(visible);
  }

  /** For effects whose place among those of other processes, or among failed ones, is not known. */
  private acknowledgeUnordered(done: Effect[], isAll: boolean): void {
    const { world, world: { model } } = this;
    if (done.length === 0) return;
    model.history.push(...statesAfter(this.bases, done));
    const bases = this.bases.filter((base) => model.fallbacks.includes(base));
    const whole = bases.map((base) => done.reduce(applied, base));
    if (isAll) whole.push(marked(whole.pop()!));
    model.allow([...statesAfter(bases, done), ...whole]);
    model.acknowledge(whole.at(-1)!, Infinity);
    this.process.wrote = whole[0];
    if (done.at(-1)!.syncs || world.syncsAlways(this.process)) model.makeDurable(whole[0]);
  }

  /** A change that failed may have happened or not, but not in part. */
  private async findSurvivors(failed: Effect[]): Promise<Effect[]> {
    const { world, world: { model }, faults } = this;
    const possible = outcomes(model.current, failed);
    const states = possible.map(({ state }) => state);
    const seen = await lookAfresh(world.disk, states, world.hasTables);
    const mustUndo = this.process.disk.alive && faults.length <= 1 &&
      failed.every((effect) => effect.undoable);
    const index = mustUndo
      ? match(states.slice(0, 1), seen, "a reader after a write that was undone")
      : match(states, seen, "a reader after a failure");
    const { state, effects } = possible[index];
    if (this.bases.length > 1) model.allow(statesAfter(this.bases, this.effects));
    model.allow(states.slice(0, index + 1));
    model.adopt(pinned(state, seen));
    // A cut that was not synced may be lost, until something that was written after it is durable.
    if (!mustUndo || faults.includes("sync")) model.allow(states.slice(index + 1));
    return effects;
  }
}
