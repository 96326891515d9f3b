import { verify } from "../../../src/inspect/verify.ts";
import { isKind } from "../../../src/errors.ts";
import type { MemoryDisk } from "../../../src/io/memory/memory_disk.ts";
import type { Dice } from "../dice.ts";
import { lookAfresh, STORE } from "../look.ts";
import { insist, match } from "../state.ts";
import type { Operation, Step } from "../step.ts";
import { repairRot } from "./repair.ts";

function filesIn(disk: MemoryDisk, directory: string): { path: string; weight: number }[] {
  return disk.list(directory).flatMap((name) => {
    const path = `${directory}/${name}`;
    const { kind, size } = disk.stat(path)!;
    return kind === "directory" ? filesIn(disk, path) : { path, weight: Math.sqrt(size) };
  });
}

function flipBit(disk: MemoryDisk, dice: Dice): string {
  const files = filesIn(disk, dice.chance(0.4) ? `${STORE}/wal` : STORE)
    .filter(({ weight }) => weight > 0);
  if (files.length === 0) return "nothing";
  const { path } = dice.weighted(files);
  const { size } = disk.stat(path)!;
  // Most of some files is padding.
  const offset = dice.below(dice.chance(0.3) ? Math.min(size, 600) : size);
  disk.flipBit(path, offset, dice.below(8));
  return `${path} at ${offset}`;
}

/** With all of it synced, a store that rots gives the right data or says that it is damaged. */
async function rot(step: Step): Promise<void> {
  const { world, state, dice } = step;
  await (await step.engine()).sync();
  for (let round = 0; round < 3; round++) {
    const disk = world.disk.clone();
    const place = flipBit(disk, dice);
    world.trace?.(`  a bit rots in ${place}`);
    world.count("flipped bits");
    try {
      match(
        [state],
        await lookAfresh(disk, [state], world.hasTables),
        `with ${place} rotten, a reader`,
      );
    } catch (error) {
      if (!isKind(error, "damaged")) throw error;
      const { ok } = await verify(disk, STORE, { secret: state.key && { key: state.key } });
      insist(!ok, `verify passes what a reader does not: ${error.message}`);
    }
    if (round === 0) await repairRot(step, disk, place);
  }
}

async function verifyLive({ process, state: { key } }: Step): Promise<void> {
  const { ok, problems } = await verify(process.disk, STORE, { secret: key && { key }, waitMs: 2 });
  insist(ok, () => `verify found damage: ${JSON.stringify(problems[0])}`);
}

export const ROT_OPERATIONS: Record<string, Operation> = {
  "rot": { weight: 4, needs: ["rot"], alone: true, run: rot },
  "verify": { weight: 1, reads: true, run: verifyLive },
};
