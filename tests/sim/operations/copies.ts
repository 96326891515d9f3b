import { archiveSegments } from "../../../src/backup/archive/archive.ts";
import { backup } from "../../../src/backup/backup.ts";
import { restore } from "../../../src/backup/restore/restore.ts";
import { hasCode, isKind } from "../../../src/errors.ts";
import type { MemoryDisk } from "../../../src/io/memory/memory_disk.ts";
import { changesDisk, lookAfresh, STORE, verifyAfresh } from "../look.ts";
import { match, NO_STORE, type State, stateAt } from "../state.ts";
import type { Operation, Step } from "../step.ts";

export const ARCHIVE = "/archive";
const RESTORED = "/restored";

/** Where backups go, and the oldest state of the history that the one there may hold. */
export interface BackupPlace {
  path: string;
  from: number;
}

export const NO_BACKUP: BackupPlace = { path: "/backup", from: 0 };

/** A backup that was interrupted may have the trim of an earlier time than its entries. */
async function checkBackup(disk: MemoryDisk, path: string, states: State[]): Promise<void> {
  const { settings: _, ...seen } = await lookAfresh(disk, states, true, path);
  match(states.map((state) => ({ ...state, trimBefore: 0 })), seen, "a reader of a backup");
  if (seen.exists) await verifyAfresh(disk, seen.key ?? undefined, path);
}

/** What came after the backup and takes no LSN, such as a new key or an erasure, may be left out. */
async function checkRestored(disk: MemoryDisk, states: State[], history: State[]): Promise<void> {
  const { exists, entries, firstLsn, rows, key } = await lookAfresh(disk, history, true, RESTORED);
  const erased = new Set(
    history.flatMap((state) => state.entries.filter((entry) => entry.erased)).map((e) => e.timeUs),
  );
  const stays = ({ timeUs }: { timeUs: number }) => !erased.has(timeUs);
  const allowed = states.map((state) => ({
    ...state,
    entries: state.entries.filter(stays),
    trimBefore: 0,
  }));
  match(allowed, { exists, entries: entries?.filter(stays), firstLsn, rows }, "a restore");
  if (exists) await verifyAfresh(disk, key ?? undefined, RESTORED);
}

async function backUp(step: Step): Promise<void> {
  const { world, world: { model, backupPlace: { path, from } } } = step;
  const now = Math.min(...model.visible.map((state) => model.history.indexOf(state)));
  step.checkCrash = (disk) => checkBackup(disk, path, model.history.slice(from));
  try {
    const options = { disk: step.process.disk, waitMs: 2 };
    await backup(STORE, path, options).catch((error) => {
      // The backup may have what a truncation has dropped since. And once the log has left the
      // backup behind, nothing shows that a store which was swapped for a copy is still the same.
      const mayRefuse = step.profile.surgery || step.profile.meddling;
      if (!hasCode(error, "only-copy") || !mayRefuse) throw error;
      return backup(STORE, path, { ...options, overwrite: true });
    });
  } catch (error) {
    // The source may have lost to a power cut what the backup has.
    if (!isKind(error, "invalid") || !world.hasRebooted) throw error;
    world.backupPlace = { path: `${path}+`, from: 0 };
    return;
  }
  world.backupPlace = { path, from: now };
  step.checkCrash = (disk) => checkBackup(disk, path, model.history.slice(now));
  await step.checkCrash(world.disk.clone());
}

async function archive(step: Step): Promise<void> {
  const engine = await step.engine();
  await engine.write(engine.permit(), (writer) => writer.rotate());
  await archiveSegments(engine, { directory: ARCHIVE });
}

function mayLackSegments({ profile, state, world }: Step): boolean {
  return (profile.retention || profile.surgery || world.hasTables) && !state.settings!.archive;
}

/** Restores on a copy of the disk, and again after a power cut at some step of that. */
async function restoreAndCheck(step: Step, wanted: State, to: number | undefined): Promise<void> {
  const { dice, world } = step;
  const disk = world.disk.clone();
  const crashes: MemoryDisk[] = [];
  const { history } = world.model;
  // If all that followed the backup went unarchived, there is no gap to notice. And a backup may
  // have kept what a power cut took from the store, as long as nothing has taken its place.
  const isAhead = ({ lastLsn, entries }: State) =>
    lastLsn > step.state.lastLsn && step.state.entries.every((entry) => entries.includes(entry));
  const backups = history.slice(world.backupPlace.from);
  const allowed = [...backups.filter((state) => mayLackSegments(step) || isAhead(state)), wanted];
  const run = async (disk: MemoryDisk) => {
    const secret = wanted.key && { key: wanted.key };
    await restore(world.backupPlace.path, RESTORED, { disk, archive: ARCHIVE, to, secret });
    disk.hook = undefined;
    await checkRestored(disk.crash(dice.next()), allowed, history);
  };
  disk.hook = (call) =>
    void (changesDisk(call) && dice.chance(0.03) && crashes.push(disk.crash(0)));
  await run(disk);
  for (const crashed of crashes) {
    world.count("power cuts");
    await checkRestored(crashed, [NO_STORE, ...allowed], history);
    if (!crashed.stat(`${RESTORED}/control`)) await run(crashed);
  }
}

/** A backup and a full archive give back the store as it is, or as it was. */
async function restoreSome(step: Step): Promise<void> {
  const { dice, world, state, profile } = step;
  if (world.backupPlace.from === 0) return backUp(step);
  await archive(step);
  let mark = state.marks;
  while (mark && dice.chance(0.7)) mark = mark.earlier;
  const earlier = mark && dice.chance(0.5) ? stateAt(state, mark.lsn) : undefined;
  try {
    await restoreAndCheck(step, earlier ?? state, earlier?.lastLsn);
    world.count("restores");
  } catch (error) {
    if (earlier && hasCode(error, "too-early")) return;
    // An archive has gaps unless the setting is on, and a backup may be of an abandoned history.
    const mayRefuse = profile.surgery || profile.conversions || world.hasRebooted ||
      mayLackSegments(step);
    const refused = isKind(error, "invalid") || isKind(error, "damaged") || isKind(error, "key");
    if (!mayRefuse || !refused || error.file?.startsWith(RESTORED)) throw error;
  }
}

const needs: Operation["needs"] = ["copies"];

export const COPY_OPERATIONS: Record<string, Operation> = {
  "back up": { weight: 5, needs, run: backUp },
  "archive": { weight: 3, needs, run: archive },
  "restore": { weight: 3, needs, alone: true, run: restoreSome },
};
