// Repairing a damaged store, by itself or from a copy that may be the wrong one.
import { repair, type RepairOptions, type RepairReport } from "../../../src/repair/repair.ts";
import { hasCode, isKind } from "../../../src/errors.ts";
import type { MemoryDisk } from "../../../src/io/memory/memory_disk.ts";
import { copyTree, readTree, removeTree, watchTree } from "../files.ts";
import { changesDisk, lookAfresh, STORE, verifyAfresh } from "../look.ts";
import { insist, type State } from "../state.ts";
import { isPolite } from "./backups.ts";
import { type Damage, isRefusal } from "./damage.ts";
import { CONTROL, SEGMENT } from "./harms.ts";
import { type Life, secretOf, without } from "./life.ts";
import {
  forfeitedRows,
  joinLosses,
  keysThatDiffer,
  type Loss,
  lossOf,
  namesLoss,
  NO_LOSS,
  stateLeft,
} from "./loss.ts";
import { headOf } from "./witness.ts";

const COPY = "/copy";
const DONORS = [
  "none",
  "none",
  "none",
  "current",
  "older",
  "backup",
  "diverged",
  "foreign",
] as const;
type Donor = typeof DONORS[number];

/** Returns the path to give to `--from`. */
async function placeDonor(life: Life, damage: Damage, donor: Donor): Promise<string | undefined> {
  const { dice, backups, moments } = life;
  if (donor === "none") return undefined;
  if (donor === "backup") return backups.size > 0 ? dice.pick([...backups.keys()]) : undefined;
  let source = donor === "current" ? damage.sound.disk : dice.pick(moments).disk;
  if (donor === "foreign") source = await life.foreignDisk();
  if (donor === "diverged") source = (await life.diverge(dice.pick(moments))).disk;
  copyTree(source, STORE, life.disk, COPY);
  return COPY;
}

/** Why the repair has all that it needs to lose nothing, if it has. */
function reasonToLoseNothing(damage: Damage, donor: Donor): string | undefined {
  const { harms, touched, looksSound, unwitnessed, isWrittenTo } = damage;
  if (harms.length > 1 || isWrittenTo || namesLoss(unwitnessed)) return undefined;
  // Finishing an interrupted rewrite may replace a file that now holds another segment.
  const isRewriting = [...damage.files.keys()].some((name) => name.startsWith("stage/"));
  if (harms[0] === "swapped names") return isRewriting ? undefined : "every byte is intact";
  // Without its head, a log may have gone on as the copy did.
  if (touched[0] === "head" && donor === "diverged") return undefined;
  const isSpare = /^control|\.idx$|^pages\.shadow$/.test(touched[0]) || touched[0] === "head";
  const isDiverged = harms[0].startsWith("diverged");
  if (touched.length === 1 && isSpare && !isDiverged) return "the store can spare that file";
  return donor === "current" && !looksSound ? "it was given a current copy" : undefined;
}

async function checkResult(life: Life, disk: MemoryDisk, loss: Loss, who: string): Promise<State> {
  await verifyAfresh(disk, life.state.key).catch((error) => {
    throw new Error(`after ${who}, ${error.message}`, { cause: error });
  });
  const seen = await lookAfresh(disk, [life.state], true);
  const claim = namesLoss(loss) ? "that named a loss" : "that said nothing was lost";
  return stateLeft(life.state, seen, loss, life.history, `after ${who} ${claim}, a reader`);
}

/** A power cut may tear the head, and it ends the boot in which unsynced frames have a witness. */
function keepsItsWitness(crashed: MemoryDisk, { files, touched, looksSound }: Damage): boolean {
  // After a power cut, a control file that is one revision ahead may be an unfinished change.
  if (looksSound && touched.some((name) => CONTROL.test(name))) return false;
  if (!touched.some((name) => SEGMENT.test(name) || name.startsWith("control"))) return true;
  const head = headOf(files);
  return head?.durable.serial === head?.acked.serial &&
    headOf(readTree(crashed, STORE)) !== undefined;
}

/** Undefined if the repair refused, which it may do only for a reason, and without a change. */
async function attempt(
  life: Life,
  damage: Damage,
  options: RepairOptions & { from?: string },
  donor: Donor,
) {
  const { dice, disk } = life;
  const { from, maxLoss, truncate } = options;
  const flags = `${from ? ` --from (${donor})` : ""}${maxLoss === 0 ? " --max-loss 0" : ""}`;
  const who = `repair${flags}${truncate ? " --truncate" : ""}`;
  life.trace(who);
  const insistUnchanged = watchTree(disk, STORE);
  const insistDonorUnchanged = from ? watchTree(disk, from) : undefined;
  // A copy may fill an old gap, and what it gives may be in doubt.
  const mayFillGaps = from !== undefined && life.state.gaps !== undefined;
  const reason = mayFillGaps ? undefined : reasonToLoseNothing(damage, from ? donor : "none");
  const crashes: [string, MemoryDisk][] = [];
  let plans = 0;
  disk.hook = (call) => {
    if (changesDisk(call) && dice.chance(0.02)) {
      crashes.push([`${call.name} ${call.path}`, disk.crash(dice.next())]);
    }
  };
  let report: RepairReport;
  try {
    report = await repair(disk, STORE, { ...options, onPlan: () => plans++ });
  } catch (error) {
    disk.hook = undefined;
    life.trace(`  refused: ${(error as Error).message}`);
    const isOverLimit = hasCode(error, "max-loss");
    insist(!isOverLimit || !reason, `${who} wanted to lose records, though ${reason}`);
    const isWrongCopy = from && donor !== "current" && isPolite(error);
    const lacksControl = damage.unwitnessed.forgetsSettings &&
      (isRefusal(error, damage) || isKind(error, "invalid"));
    if (!isOverLimit && !isWrongCopy && !lacksControl) throw error;
    // A second plan is made only once the log has been mended, and its refusal says so.
    if (plans < 2) insistUnchanged(`${who}, which refused,`);
    return undefined;
  }
  disk.hook = undefined;
  life.trace(`  did: ${report.actions.map(({ message }) => message).join("; ")}`);
  const named = lossOf(report);
  life.trace(`  named: ${JSON.stringify(named)}`);
  life.count(namesLoss(named) ? "repairs with loss" : "repairs without loss");
  insistDonorUnchanged?.(who);
  insist(maxLoss !== 0 || !namesLoss(named), `${who} went ahead with a loss`);
  insist(!reason || !namesLoss(named), `${who} lost records, though ${reason}`);
  const fillsGaps = report.actions.some(({ kind }) => kind === "copy-frames");
  const loss = joinLosses(named, damage.unwitnessed, from ? forfeitedRows(life.state) : NO_LOSS, {
    ...NO_LOSS,
    lost: fillsGaps ? life.state.gaps ?? [] : [],
  });
  const left = await checkResult(life, disk, loss, who);
  for (const [place, crashed] of crashes) {
    if (!keepsItsWitness(crashed, damage)) continue;
    life.trace(`the same again, after a power cut before ${place}`);
    life.count("power cuts");
    const again = await repair(crashed, STORE, { ...options, maxLoss: undefined });
    await checkResult(life, crashed, joinLosses(loss, lossOf(again)), `an interrupted ${who}`);
  }
  const addsGap = report.actions.some(({ kind }) => kind === "record-gap");
  return addsGap ? { ...left, gaps: [...left.gaps ?? [], ...report.lost] } : left;
}

export async function repairDamage(life: Life, damage: Damage): Promise<void> {
  const { dice } = life;
  const donor = dice.pick(DONORS);
  const plain = { secret: secretOf(life.state), waitMs: 2, consent: () => true };
  const options = {
    ...plain,
    from: await placeDonor(life, damage, donor),
    maxLoss: dice.chance(0.2) ? 0 : undefined,
    truncate: dice.chance(0.1),
  };
  const left = await attempt(life, damage, options, donor) ??
    await attempt(life, damage, plain, "none");
  if (!left) {
    life.disk = life.fork(damage.sound.disk);
    return life.changeCourse(damage.sound.state, damage.sound.line);
  }
  removeTree(life.disk, COPY);
  const changed = [
    ...keysThatDiffer(life.state.rows, left.rows),
    ...keysThatDiffer(life.state.cursors, left.cursors),
  ];
  for (const { spared } of life.backups.values()) changed.forEach((name) => spared.add(name));
  const kept = new Set(left.entries);
  const lost = new Set(life.state.entries.filter((entry) => !kept.has(entry)));
  life.changeCourse(left, without(life.line, (entry) => lost.has(entry)));
  // Frames that the repair kept past the head's end get their witness from the next writer.
  await life.command((engine) => engine.write(engine.permit(), () => {}));
}
