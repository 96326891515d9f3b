// Runs one seed. The main line is a random series of operations. Each crash that could have
// interrupted one is started as a machine of its own, checked, written to and checked again; and that
// recovery has crashes too.
import { IS_BUN } from "../../src/io/real/libc.ts";
import { MemoryDisk } from "../../src/io/memory/memory_disk.ts";
import { Dice } from "./dice.ts";
import { lookAfresh, verifyAfresh } from "./look.ts";
import { Model } from "./model.ts";
import { COPY_OPERATIONS } from "./operations/copies.ts";
import { CURSOR_OPERATIONS } from "./operations/cursors.ts";
import { CREATE, LOG_OPERATIONS } from "./operations/log.ts";
import { LIFE_OPERATIONS } from "./operations/life.ts";
import { MEDDLING_OPERATIONS } from "./operations/meddling.ts";
import { READ_OPERATIONS } from "./operations/reads.ts";
import { ROT_OPERATIONS } from "./operations/rot.ts";
import { TABLE_OPERATIONS } from "./operations/tables.ts";
import { TABLE_UPKEEP_OPERATIONS } from "./operations/table_upkeep.ts";
import { UPKEEP_OPERATIONS } from "./operations/upkeep.ts";
import { chooseProfile, type Feature, type Profile } from "./profile.ts";
import { match, NO_STORE, pinned } from "./state.ts";
import type { Choice, Crash, Operation } from "./step.ts";
import { type Run, World } from "./world.ts";

export const OPERATIONS: Record<string, Operation> = {
  ...LOG_OPERATIONS,
  ...READ_OPERATIONS,
  ...TABLE_OPERATIONS,
  ...TABLE_UPKEEP_OPERATIONS,
  ...CURSOR_OPERATIONS,
  ...UPKEEP_OPERATIONS,
  ...COPY_OPERATIONS,
  ...ROT_OPERATIONS,
  ...LIFE_OPERATIONS,
  ...MEDDLING_OPERATIONS,
};

/** What a life leaves out of its ordinary work. */
const RARE = {
  ...COPY_OPERATIONS,
  ...ROT_OPERATIONS,
  ...LIFE_OPERATIONS,
  ...MEDDLING_OPERATIONS,
  "set the clock": OPERATIONS["set the clock"],
};

/** How often the main line goes on from one of its crashes. */
const REBOOT_SHARE = 0.08;
const STALL_MS = 60_000;
/** A reader checks every crash, and `verify` this many for each that goes on to a writer. */
const VERIFIED_SHARE = 0.2;
/** The chance of a crash at a call of a recovery, and of a recovery from that. */
const RECOVERY_CRASH_RATES = [0.1, 0.05, 0];

function chooseMix(dice: Dice, profile: Profile): Choice[] {
  return Object.entries(OPERATIONS)
    .filter(([, { needs = [] }]) => needs.every((feature) => profile[feature]))
    .map(([name, operation]) => {
      const scale = name === "append" ? 1 : dice.pick([0, 1, 1, 1, 3]);
      return { ...operation, name, weight: operation.weight * scale };
    });
}

class Simulation {
  operations = 0;
  private readonly mix: Choice[];
  private readonly writes: Choice[];
  private readonly worlds = new Set<World>();

  constructor(private readonly run: Run) {
    this.mix = chooseMix(run.dice, run.profile);
    this.writes = this.mix.filter(({ name, reads }) =>
      !reads && !/^(close|die|set|life)/.test(name)
    );
    run.everyday = this.mix.filter(({ name, reads }) => !reads && !(name in RARE));
  }

  async runMainLine(disk: MemoryDisk): Promise<void> {
    const { dice, profile } = this.run;
    let world = new World(this.run, disk, new Model(NO_STORE, []));
    for (let step = 0; step < profile.steps; step++) {
      const crashes = await this.perform(world, dice.weighted(this.mix));
      const chosen = dice.chance(REBOOT_SHARE) ? crashes.splice(dice.below(crashes.length), 1) : [];
      for (const crash of crashes) await this.recover(world, crash, 1);
      for (const crash of chosen) {
        world.stop();
        world = await this.reboot(world, crash, 0);
      }
    }
    await world.check();
    await this.recover(world, world.cutPower(), 1);
  }

  stop(): void {
    for (const world of this.worlds) world.stop();
  }

  private perform(world: World, choice: Choice): Promise<Crash[]> {
    this.operations++;
    this.worlds.add(world);
    return world.model.current.exists
      ? world.perform(choice.name, choice)
      : world.perform("create", CREATE);
  }

  private async reboot(before: World, crash: Crash, depth: number): Promise<World> {
    const { disk, kind, place } = crash;
    const what = kind === "kills" ? "a kill" : "a power cut";
    before.trace?.(`${depth === 0 ? "going on" : "checking"} after ${what} before ${place}`);
    before.count(kind);
    disk.capacityBytes = Infinity;
    const allowed = crash.allowed();
    const seen = await lookAfresh(disk, allowed, before.hasTables);
    const state = pinned(allowed[match(allowed, seen, `a reader after ${what}`)], seen);
    await crash.check?.(disk);
    const verifies = this.run.dice.chance(VERIFIED_SHARE * this.run.profile.writtenShare);
    if (state.exists && verifies) await verifyAfresh(disk, state.key);
    const model = new Model(state, [...before.model.history], crash.fallbacks?.());
    model.stale = model.fallbacks.slice(0, -1);
    const world = new World(this.run, disk, model, depth);
    world.backupPlace = crash.backupPlace;
    world.hasRebooted = true;
    return world;
  }

  private async recover(before: World, crash: Crash, depth: number): Promise<void> {
    const { dice } = this.run;
    if (depth > 1) before.count("crashes in a recovery");
    const world = await this.reboot(before, crash, depth);
    if (!dice.chance(depth > 1 ? 0.2 : this.run.profile.writtenShare)) return;
    world.count("crashes followed by a write");
    world.crashRate = RECOVERY_CRASH_RATES[depth - 1];
    world.faultShare /= 4;
    const choice = dice.chance(0.6) ? this.writes[0] : dice.weighted(this.writes);
    const crashes = await this.perform(world, choice);
    await world.check();
    world.stop();
    this.worlds.delete(world);
    for (const next of crashes) await this.recover(world, next, depth + 1);
  }
}

export type Tally = Run["tally"];

export function crashesIn(tally: Tally): number {
  return (tally["power cuts"] ?? 0) + (tally["kills"] ?? 0);
}

export interface SimulateOptions {
  /** Features to turn on, whatever the seed chooses. */
  features?: readonly Feature[];
  only?: Run["only"];
  /** Try no crashes between the calls of the main line. */
  skipsCrashes?: boolean;
  trace?: Run["trace"];
}

function replayCommand(seed: number, options: SimulateOptions): string {
  const { features = [], only = [], skipsCrashes } = options;
  return `${IS_BUN ? "bun" : "deno run -A"} tests/sim/main.ts --seed ${seed} --trace` +
    (features.length > 0 ? ` --with ${features}` : "") +
    (skipsCrashes ? " --no-crashes" : "") +
    (only.length > 0 ? ` --only '${only}'` : "");
}

/** Adds what the seed did to `tally`. If a promise is broken, the error says how to see it again. */
export async function simulate(
  seed: number,
  tally: Tally,
  options: SimulateOptions = {},
): Promise<void> {
  const { features = [], only = [], trace } = options;
  const dice = new Dice(seed, 1);
  const profile = chooseProfile(dice, features);
  if (options.skipsCrashes) profile.crashRate = 0;
  trace?.(JSON.stringify({ ...profile, key: undefined }));
  const simulation = new Simulation({
    dice,
    profile,
    tally,
    labels: 0,
    latestMs: 0,
    operations: OPERATIONS,
    everyday: [],
    only,
    trace,
  });
  const disk = new MemoryDisk({ seed });
  disk.keepsReserve = profile.reserve;
  let timer;
  const stalled = new Promise((_, reject) => {
    let before = -1;
    timer = setInterval(() => {
      if (before === (before = simulation.operations)) reject(new Error("an operation hangs"));
    }, STALL_MS);
  });
  try {
    await Promise.race([simulation.runMainLine(disk), stalled]);
  } catch (cause) {
    const replay = replayCommand(seed, options);
    throw new Error(`${(cause as Error).message}\nReplay it with: ${replay}`, { cause });
  } finally {
    clearInterval(timer);
    simulation.stop();
  }
}
