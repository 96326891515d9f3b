// Repairing a rotten copy of the store. The result becomes a crash like any other, so that more
// operations follow on it.
import { repair, type RepairOptions, type RepairReport } from "../../../src/repair/repair.ts";
import { readSmallFile } from "../../../src/io/files.ts";
import type { MemoryDisk } from "../../../src/io/memory/memory_disk.ts";
import { decodeHead, HEAD_BYTES } from "../../../src/log/format/head.ts";
import { segmentsIn } from "../../../src/log/layout.ts";
import { copyTree } from "../files.ts";
import { lossOf, stateLeft } from "../life/loss.ts";
import { changesDisk, lookAfresh, STORE, verifyAfresh } from "../look.ts";
import { insist } from "../state.ts";
import type { Step } from "../step.ts";

async function mend(step: Step, disk: MemoryDisk, options: RepairOptions, planned?: RepairReport) {
  const { state, world } = step;
  const report = await repair(disk, STORE, options);
  disk.hook = undefined;
  await verifyAfresh(disk, state.key);
  const seen = await lookAfresh(disk, [state], world.hasTables);
  const left = stateLeft(
    state,
    seen,
    lossOf(planned ?? report),
    world.model.history,
    "a reader after a repair",
  );
  const addsGap = report.actions.some(({ kind }) => kind === "record-gap");
  return { report, left: addsGap ? { ...left, gaps: [...left.gaps ?? [], ...report.lost] } : left };
}

/** Rot in the last frames has only the head as its witness, and a power cut may tear that. */
function lostItsWitness(disk: MemoryDisk, rotten: string): boolean {
  const newest = segmentsIn(disk, `${STORE}/wal`).at(-1);
  const head = readSmallFile(disk, `${STORE}/head`, HEAD_BYTES);
  return newest !== undefined && rotten.includes(newest.name) && !(head && decodeHead(head));
}

export async function repairRot(step: Step, disk: MemoryDisk, rotten: string): Promise<void> {
  const { dice, world, state } = step;
  const from = dice.chance(0.3) ? `/copy-${dice.next()}` : undefined;
  if (from) copyTree(world.disk.clone(), STORE, disk, from);
  const secret = state.key && { key: state.key };
  const options = { secret, from, truncate: dice.chance(0.15), consent: () => true };
  world.trace?.(`  repair${from ? " from a copy" : ""}${options.truncate ? ", truncating" : ""}`);
  const crashes: [string, MemoryDisk][] = [];
  disk.hook = (call) => {
    if (changesDisk(call) && dice.chance(0.02)) {
      crashes.push([`${call.name} ${call.path}`, disk.crash(dice.next())]);
    }
  };
  const { report, left } = await mend(step, disk, options);
  insist(!from || report.lost.length === 0, "a repair from a good copy lost records");
  world.count("repairs");
  for (const [place, crashed] of crashes) {
    if (lostItsWitness(crashed, rotten)) continue;
    world.trace?.(`  repair again after a power cut before ${place}`);
    world.count("power cuts");
    await mend(step, crashed, options, report);
  }
  step.crashes.push({
    disk: disk.crash(dice.next()),
    kind: "power cuts",
    place: "the operation after a repair",
    backupPlace: world.backupPlace,
    allowed: () => [left],
  });
}
