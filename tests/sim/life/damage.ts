// The episode in which files are harmed, and readers, `verify`, writers and `backup` meet the result.
import { verify } from "../../../src/inspect/verify.ts";
import { isKind } from "../../../src/errors.ts";
import { Tables } from "../../../src/tables/tables.ts";
import { toBytes } from "../dice.ts";
import { differences, type Files, putFile, readTree, removeTree } from "../files.ts";
import { lookAfresh, readingOnly, SPACES, STORE } from "../look.ts";
import { addEntries, makeEntries, numberEntries } from "../operations/entries.ts";
import { insist, type Seen } from "../state.ts";
import { backUpDamaged } from "./backups.ts";
import { HARMS, type Scene } from "./harms.ts";
import { type Life, type Moment, secretOf } from "./life.ts";
import { type Loss, namesLoss, stateLeft } from "./loss.ts";
import { repairDamage } from "./repairs.ts";
import { unwitnessedLoss } from "./witness.ts";

export interface Damage {
  /** The store just before. */
  sound: Moment;
  /** Its files then, or after the last writer. */
  files: Files;
  harms: string[];
  touched: string[];
  looksSound: boolean;
  unwitnessed: Loss;
  /** Whether a writer has been at the store since. */
  isWrittenTo?: boolean;
}

async function harm(life: Life): Promise<Damage> {
  const { dice, step: { world: { run: { only } } } } = life;
  const all = Object.entries(HARMS).map(([name, harm]) => ({ name, ...harm }));
  const wanted = all.filter(({ name }) => only.includes(name));
  const chosen = Array.from(
    { length: dice.pick([1, 1, 1, 2]) },
    () => dice.weighted(wanted.length > 0 ? wanted : all),
  );
  const files = readTree(life.disk, STORE);
  const scene: Scene = { life, dice, files: new Map(files), origins: [] };
  for (const { apply } of chosen) await apply(scene);
  const sound = life.remember();
  const touched = differences(files, scene.files);
  const hasOldPages = touched.includes("pages.db") && (scene.isOlder || scene.origins.length > 0);
  if (hasOldPages && life.state.forfeited) life.state = { ...life.state, hadOldPages: true };
  for (const name of touched) {
    const [bytes, path] = [scene.files.get(name), `${STORE}/${name}`];
    if (bytes) putFile(life.disk, path, bytes);
    else removeTree(life.disk, path);
  }
  return {
    sound,
    files,
    harms: chosen.map(({ name }) => name),
    touched,
    looksSound: chosen.some(({ looksSound }) => looksSound),
    unwitnessed: unwitnessedLoss(files, touched, scene),
  };
}

/** Control files that are not the store's may ask for another key, or for none. */
export function isRefusal(error: unknown, { touched, unwitnessed }: Damage): boolean {
  return isKind(error, "damaged") ||
    (isKind(error, "key") && touched.some((name) => name.startsWith("control"))) ||
    (isKind(error, "not-a-store") && unwitnessed.forgetsSettings === true);
}

/** "ok" means that a reader gets exactly what was acknowledged. */
async function checkClaims(life: Life, damage: Damage): Promise<void> {
  const { disk, state, history } = life;
  const orRefusal = (error: unknown): undefined => {
    if (!isRefusal(error, damage)) throw error;
  };
  const verified = await readingOnly(disk, () => verify(disk, STORE, { secret: secretOf(state) }))
    .catch(orRefusal);
  const seen: Seen | undefined = await lookAfresh(disk, [state], true).catch(orRefusal);
  insist(seen?.exists || !verified?.ok, "verify passes a store that a reader cannot read");
  // A reader checks each byte that it reads, but it does not compare every file with the others.
  if (!seen?.exists || (damage.looksSound && !verified?.ok)) return;
  const who = verified?.ok ? "verify said ok, but a reader" : "a reader of the damaged store";
  stateLeft(state, seen, damage.unwitnessed, history, who);
}

/** A writer may refuse a damaged store, but what it acknowledges counts like any other write. */
async function writeToDamaged(life: Life, damage: Damage): Promise<void> {
  const { dice, step } = life;
  life.trace("a writer comes by");
  damage.isWrittenTo = true;
  const checked = (lsn: number): number => {
    insist(lsn > life.state.lastLsn, `a writer of the damaged store gave LSN ${lsn} out again`);
    return lsn;
  };
  await life.command(async (engine) => {
    for (let left = dice.pick([1, 4, 20]); left > 0; left--) {
      const entries = makeEntries(step, 1);
      const lsn = await engine.write(engine.permit(), (writer) => addEntries(writer, entries));
      const lastLsn = numberEntries(entries, checked(lsn));
      life.advance({ ...life.state, entries: life.state.entries.concat(entries), lastLsn });
    }
    if (!step.profile.tables) return;
    const value = dice.bytes(20);
    const lastLsn = checked(await engine.component(Tables).put(SPACES.b, "late", toBytes(value)));
    life.advance({ ...life.state, rows: new Map(life.state.rows).set("b/late", value), lastLsn });
  }).catch((error) => {
    if (!isRefusal(error, damage)) throw error;
  });
  life.disk = life.fork(life.disk);
  damage.files = readTree(life.disk, STORE);
}

/** Leaves a command that replaces files half done, for the damage to come on top of it. */
async function interruptUpkeep(life: Life): Promise<void> {
  const names = life.step.profile.surgery ? ["erase", "truncate", "trim"] : ["checkpoint"];
  await life.perform([life.named(life.dice.pick(names))], 1);
}

export async function damageAndRepair(life: Life): Promise<void> {
  const { dice } = life;
  if (dice.chance(0.7)) await life.work();
  if (dice.chance(0.4)) await life.perform([life.named("rotate"), life.named("checkpoint")]);
  if (dice.chance(0.15)) await interruptUpkeep(life);
  const damage = await harm(life);
  if (damage.touched.length === 0) return;
  const what = `${damage.harms.join(" and ")} (${damage.touched.join(", ")})`;
  life.trace(`harm: ${what}`);
  for (const name of damage.harms) life.count(name);
  try {
    await checkClaims(life, damage);
    const isWitnessed = !namesLoss(damage.unwitnessed) && !damage.unwitnessed.forgetsSettings;
    if (isWitnessed && dice.chance(0.3)) await backUpDamaged(life);
    if (isWitnessed && dice.chance(0.2)) {
      await writeToDamaged(life, damage);
      await checkClaims(life, damage);
    }
    await repairDamage(life, damage);
  } catch (cause) {
    throw new Error(`${what}: ${(cause as Error).message}`, { cause });
  }
}
