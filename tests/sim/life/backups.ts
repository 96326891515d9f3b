// The episodes that make copies: several backups and an archive, of a store whose history changes.
import { archiveSegments } from "../../../src/backup/archive/archive.ts";
import { backup } from "../../../src/backup/backup.ts";
import { hasCode, isKind } from "../../../src/errors.ts";
import type { MemoryDisk } from "../../../src/io/memory/memory_disk.ts";
import { Engine } from "../../../src/engine/engine.ts";
import { copyTree, readTree, removeTree, watchTree } from "../files.ts";
import { lookAfresh, lookAtCursors, lookAtLog, lookAtRows, STORE, verifyAfresh } from "../look.ts";
import { ARCHIVE } from "../operations/copies.ts";
import { insist, match, type Seen, type State } from "../state.ts";
import { type Backup, type Life, secretOf } from "./life.ts";

const PLACES = ["/daily", "/weekly"];

/** The ways in which a command declines to work on files that do not belong together. */
export function isPolite(error: unknown): boolean {
  return isKind(error, "invalid") || isKind(error, "damaged") || isKind(error, "key");
}

export async function checkBackup(disk: MemoryDisk, path: string, states: State[], who: string) {
  const seen = await lookAfresh(disk, states, true, path).catch((error) => {
    throw new Error(`${who} failed: ${error.message}`, { cause: error });
  });
  match(states, seen, who);
  await verifyAfresh(disk, seen.key ?? undefined, path);
}

/** A backup may drop only what the store itself has trimmed, released or erased. */
function checkNothingDropped({ line, state: now }: Life, earlier: Backup, held: Seen): void {
  const known = new Set(line.flatMap(({ entries }) => entries.map(({ timeUs }) => timeUs)));
  const dropped = held.entries!.find(({ timeUs, lsn }) =>
    !known.has(timeUs) && lsn >= now.trimBefore
  );
  insist(!dropped, `backup dropped LSN ${dropped?.lsn}, which only ${earlier.path} had`);
  const { rows } = earlier.state;
  const hadRows = line.some((state) =>
    state.rows === rows || [...rows].every(([name, value]) => state.rows.get(name) === value)
  );
  insist(hadRows, `backup dropped rows that only ${earlier.path} had`);
}

export async function backUp(life: Life, path = life.dice.pick(PLACES)): Promise<void> {
  const { disk, state, line, backups } = life;
  const earlier = backups.get(path);
  let held = earlier && await lookAfresh(disk, [earlier.state], false, path);
  const insistUnchanged = watchTree(disk, path);
  life.trace(`backup to ${path}`);
  try {
    await backup(STORE, path, { disk, waitMs: 2 });
  } catch (error) {
    if (!earlier || earlier.isBehind || !isPolite(error)) throw error;
    life.trace(`  refused: ${(error as Error).message}`);
    life.count("refused backups");
    insistUnchanged("a backup that refused");
    if (life.dice.chance(0.5)) return;
    if (!hasCode(error, "only-copy")) removeTree(disk, path);
    life.trace("and again, overwriting it");
    await backup(STORE, path, { disk, waitMs: 2, overwrite: true });
    held = undefined;
  }
  if (held) checkNothingDropped(life, earlier!, held);
  await checkBackup(disk, path, [state], "a reader of a new backup");
  const joins = state.settings!.archive;
  backups.set(path, { path, state, line, isBehind: true, joins, spared: new Set() });
}

/** Whether it fails or not, a backup of a damaged store must leave the earlier one good. */
export async function backUpDamaged(life: Life): Promise<void> {
  if (life.backups.size === 0) return;
  const { path, state } = life.dice.pick([...life.backups.values()]);
  const disk = life.fork(life.disk);
  life.trace(`backup of the damaged store to ${path}`);
  await backup(STORE, path, { disk, waitMs: 2 }).catch((error) => {
    if (!isPolite(error)) throw error;
  });
  // A backup that fails may have been extended part of the way, under its earlier settings.
  const later = life.line.filter(({ lastLsn }) => lastLsn >= state.lastLsn)
    .map((later) => ({ ...later, settings: state.settings, trimBefore: state.trimBefore }));
  await checkBackup(
    disk,
    path,
    [state, ...later, life.state],
    "after a backup of damage, its reader",
  );
}

export async function chooseBackup(life: Life): Promise<Backup> {
  if (life.backups.size === 0) await backUp(life);
  return life.dice.pick([...life.backups.values()]);
}

/** Reads as `kv get` does, with a handle that is allowed to recover the tables of a store. */
export async function readBackup(life: Life): Promise<void> {
  const { path, state } = await chooseBackup(life);
  const insistUnchanged = watchTree(life.disk, path);
  life.trace(`read ${path}`);
  const engine = await Engine.open(path, {
    disk: life.disk,
    mode: "recover",
    secret: secretOf(state),
  });
  try {
    for (const look of [lookAtRows, lookAtCursors, lookAtLog]) {
      match([state], look(engine), "a reader of a backup");
    }
  } finally {
    await engine.close();
  }
  insistUnchanged("reading a backup");
}

function runArchive(life: Life, disk = life.disk) {
  return life.command(async (engine) => {
    await engine.write(engine.permit(), (writer) => writer.rotate());
    return await archiveSegments(engine, { directory: ARCHIVE });
  }, disk);
}

/** False if the archive refused a store that it has reason to doubt. */
export async function archive(life: Life): Promise<boolean> {
  life.trace("archive");
  try {
    await runArchive(life);
  } catch (error) {
    if (life.isArchiveOurs || !isPolite(error)) throw error;
    life.trace(`  refused: ${(error as Error).message}`);
    return false;
  }
  life.isArchiveOurs = true;
  const files = readTree(life.disk, ARCHIVE);
  for (const [name, bytes] of files) {
    if (!/^archive.*\.json$/.test(name)) continue;
    for (const { file } of JSON.parse(bytes.toString()).content.segments) {
      insist(files.has(file), `the archive has lost ${file}, which ${name} needs`);
    }
  }
  return true;
}

/** The archive's disk is not mounted for one run. */
export async function archiveVanishes(life: Life): Promise<void> {
  await life.perform([life.named("append")]);
  if (!await archive(life)) return;
  await life.perform([life.named("append")]);
  const disk = life.fork(life.disk);
  removeTree(disk, ARCHIVE);
  const refused = await runArchive(life, disk).then(() => false, (error) => {
    if (isPolite(error) || isKind(error, "not-a-store") || isKind(error, "system")) return true;
    throw error;
  });
  insist(refused, "an archive that had vanished was begun anew without a word");
}

/** All of the store's files are replaced by those of an earlier time, or of a diverged copy. */
export async function rollBack(life: Life): Promise<void> {
  const moment = life.dice.pick(life.moments);
  const { disk, state, line } = life.dice.chance(0.5) ? moment : await life.diverge(moment);
  life.trace("the store is replaced by a plain copy");
  copyTree(disk, STORE, life.disk, STORE);
  life.disk = life.fork(life.disk);
  life.changeCourse(state, line);
  await checkBackup(life.disk, STORE, [state], "a reader of a plain copy");
}
