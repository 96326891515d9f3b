// Files are deleted and replaced under the running processes, in ways that leave the data as it is.
// So the model does not change: whatever a process acknowledges afterwards must be in the store.
import { listIfPresent } from "../../../src/io/files.ts";
import { copyTree, putFile, readTree, removeTree } from "../files.ts";
import { STORE } from "../look.ts";
import type { Operation, Step } from "../step.ts";
import type { World } from "../world.ts";

const LOCKS = `${STORE}/locks`;

/** As a cleaner of old files does. It may come between any two calls of an operation. */
export function deleteLocks({ dice, disk, trace }: World): void {
  const way = dice.pick(["some files", "all files", "the directory", "new files"]);
  trace?.(`  the locks are deleted: ${way}`);
  for (const name of listIfPresent(disk, LOCKS)) {
    if (way === "new files") putFile(disk, `${LOCKS}/${name}`, Buffer.alloc(0));
    else if (way !== "some files" || dice.chance(0.5)) removeTree(disk, `${LOCKS}/${name}`);
  }
  if (way === "the directory") removeTree(disk, LOCKS);
}

/** As `rsync` does, which writes a new file and renames it over the old one. */
function replaceFile({ dice, disk, trace }: World): void {
  const files = [...readTree(disk, STORE)].filter(([name]) => !name.startsWith("locks/"));
  const [name, bytes] = dice.chance(0.4) ? files.at(-1)! : dice.pick(files);
  trace?.(`  ${name} is replaced by a copy`);
  putFile(disk, `${STORE}/${name}`, bytes);
}

function swapStore({ disk }: World): void {
  const aside = `${STORE}.old`;
  removeTree(disk, aside);
  disk.rename(STORE, aside);
  copyTree(disk, aside, disk, STORE);
}

/** The meddler is no process of ours, so none of its calls fail or are crashed. */
function meddling(weight: number, meddle: (world: World) => void, displaces = true): Operation {
  const run = ({ world }: Step): Promise<void> => {
    world.disk.hook = undefined;
    world.disk.capacityBytes = Infinity;
    meddle(world);
    if (displaces) {
      for (const process of world.processes) {
        process.isDisplaced ||= !!process.engine;
      }
    }
    return Promise.resolve();
  };
  return { weight, needs: ["meddling"], alone: true, run };
}

export const MEDDLING_OPERATIONS: Record<string, Operation> = {
  "delete the locks": meddling(4, deleteLocks, false),
  "replace a file": meddling(3, replaceFile),
  "swap the store": meddling(2, swapStore),
};
