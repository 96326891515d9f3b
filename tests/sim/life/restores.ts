// A restore is a state that existed, cursors included, or it says what it lacks.
import { backup } from "../../../src/backup/backup.ts";
import { restore, type RestoreOptions } from "../../../src/backup/restore/restore.ts";
import { hasCode } from "../../../src/errors.ts";
import type { Lack } from "../../../src/rewrite/system_history.ts";
import { copyTree, putFile, readTree, removeTree, watchTree } from "../files.ts";
import { lookAfresh, STORE, verifyAfresh } from "../look.ts";
import { ARCHIVE } from "../operations/copies.ts";
import { type Entry, insist, marked, match, type Seen, type State } from "../state.ts";
import { archive, checkBackup, chooseBackup, isPolite } from "./backups.ts";
import { type Backup, type Life, secretOf } from "./life.ts";
import { coversLsn } from "./loss.ts";

const RESTORED = "/restored";
/** More than a control file once had room to remember. */
const MANY_TRUNCATIONS = 35;

interface Restored {
  source: Backup;
  seen: Seen;
  lacks: Lack[];
}

/**
 * Insists that a restore is one of `states`, but for what it said it lacks. Keys, settings, trims
 * and erasures take no LSN, so it may have them or not. It may also be better than the store was,
 * where the backup has what a repair lost.
 */
function checkState(life: Life, states: State[], restored: Restored, who: string): void {
  const { source, seen, lacks } = restored;
  const ignored = new Set<number>();
  for (const { entries } of life.history) {
    for (const entry of entries) if (entry.erased) ignored.add(entry.timeUs);
  }
  const present = new Set(seen.entries!.map(({ timeUs }) => timeUs));
  const lost = life.history.flatMap(({ gaps = [] }) => gaps);
  for (const { lsn, timeUs } of source.state.entries) {
    if (present.has(timeUs) && coversLsn({ lost }, lsn!)) ignored.add(timeUs);
  }
  const gaps = lacks.filter(({ kind }) => kind === "entries" || kind === "table-changes");
  const counts = ({ timeUs, lsn }: Entry) =>
    !ignored.has(timeUs) && !gaps.some((gap) => lsn! >= gap.lsn! && lsn! <= gap.lastLsn!);
  const unknown = new Set([
    ...source.spared,
    ...source.state.forfeited ?? [],
    ...lacks.flatMap(({ cursor }) => cursor ?? []),
  ]);
  const known = <T>(map: ReadonlyMap<string, T>) =>
    unknown.size === 0 ? map : new Map([...map].filter(([name]) => !unknown.has(name)));
  const candidates = states.map((state) => {
    for (const entry of state.entries) entry.releasable ||= entry.lsn! < state.trimBefore;
    const [rows, cursors] = [known(state.rows), known(state.cursors)];
    const entries = state.entries.filter(counts);
    return { ...state, entries, rows, cursors, trimBefore: 0, lastLsn: 0 };
  });
  const lacksAny = (...kinds: string[]) => lacks.some(({ kind }) => kinds.includes(kind));
  match(candidates, {
    exists: seen.exists,
    firstLsn: seen.firstLsn,
    entries: seen.entries!.filter(counts),
    rows: lacksAny("table-changes") ? undefined : known(seen.rows!),
    cursors: lacksAny("table-changes", "cursor-moves") ? undefined : known(seen.cursors!),
  }, who);
}

/** The model of a restored store, for the life to go on from. */
function stateOf(life: Life, source: Backup, seen: Seen): State {
  const byTime = new Map(
    life.history.flatMap(({ entries }) => entries.map((entry) => [entry.timeUs, entry] as const)),
  );
  const entries = seen.entries!.map(({ timeUs, lsn }) => {
    insist(byTime.get(timeUs)?.lsn === lsn, `a restore has an unknown entry at LSN ${lsn}`);
    return byTime.get(timeUs)!;
  });
  const { rows, cursors, settings, lastLsn, key } = seen as Required<Seen>;
  // What a trim hides is still in the files, and shows again if the control files are lost.
  const hidden = source.state.entries.filter(({ lsn }) => lsn! < seen.firstLsn!);
  for (const entry of hidden) entry.releasable = true;
  const known = {
    entries: [...hidden, ...entries],
    rows,
    cursors,
    settings,
    lastLsn,
    key: key ?? undefined,
  };
  // The restore may have the gaps of any history that it came from.
  const repaired = life.history.filter(({ gaps }) => gaps);
  const gaps = repaired.length > 0
    ? [...new Set(repaired.flatMap(({ gaps }) => gaps!))]
    : undefined;
  return marked({ ...known, gaps, exists: true, trimBefore: 0 });
}

interface Plan {
  options: RestoreOptions;
  /** The one right answer, where the model knows it. */
  wanted?: State;
}

async function choosePlan(life: Life, source: Backup, isWhole: boolean): Promise<Plan> {
  const { dice } = life;
  const usesArchive = (isWhole || dice.chance(0.7)) && await archive(life);
  const joins = usesArchive && source.joins && life.isArchiveOurs;
  const options = { archive: usesArchive ? ARCHIVE : undefined };
  const bound = isWhole ? "none" : dice.pick(["none", "none", "to", "until"]);
  if (bound === "to") {
    return { options: { ...options, to: dice.pick(life.line.slice(-12)).lastLsn } };
  }
  if (bound === "until" && life.timeline.length > 0) {
    const { timeMs, state } = dice.pick(life.timeline);
    const isCovered = joins || (!usesArchive && source.isBehind && source.line.includes(state));
    return { options: { ...options, until: timeMs }, wanted: isCovered ? state : undefined };
  }
  return { options, wanted: !usesArchive ? source.state : joins ? life.state : undefined };
}

/** Returns what was restored, unless the command refused for a reason. */
async function restoreFrom(life: Life, source: Backup, isWhole = false): Promise<Seen | undefined> {
  const { options, wanted } = await choosePlan(life, source, isWhole);
  const { disk, history } = life;
  const { archive, to, until } = options;
  const who = `restore${archive ? " --archive" : ""}${to === undefined ? "" : ` --to ${to}`}` +
    (until === undefined ? "" : " --until");
  life.trace(`${who} from ${source.path}`);
  removeTree(disk, RESTORED);
  const watches = [source.path, ARCHIVE].map((path) => watchTree(disk, path));
  let report;
  try {
    const secret = secretOf(source.state);
    report = await restore(source.path, RESTORED, { ...options, disk, secret, waitMs: 2 });
  } catch (error) {
    life.trace(`  refused: ${(error as Error).message}`);
    const isTooEarly = until !== undefined && hasCode(error, "too-early");
    if (!isPolite(error) || (wanted && !isTooEarly)) throw error;
    return undefined;
  }
  life.trace(`  ${JSON.stringify(report)}`);
  life.count("restores");
  for (const insistUnchanged of watches) insistUnchanged(who);
  const seen = await lookAfresh(disk, history, true, RESTORED);
  await verifyAfresh(disk, seen.key ?? undefined, RESTORED);
  insist(seen.lastLsn === report.lastLsn, `${who} ends at LSN ${seen.lastLsn}, not where it said`);
  const { lacks = [] } = report;
  checkState(life, wanted ? [wanted] : history, { source, seen, lacks }, `after ${who}, a reader`);
  return seen;
}

export async function tryRestore(life: Life): Promise<void> {
  const source = await chooseBackup(life);
  await life.work();
  await restoreFrom(life, source);
}

/** The store is lost, and a restore takes its place. */
export async function restoreInPlace(life: Life): Promise<void> {
  const source = await chooseBackup(life);
  const seen = await restoreFrom(life, source);
  if (!seen) return;
  const state = stateOf(life, source, seen);
  life.trace("the restore becomes the store");
  copyTree(life.disk, RESTORED, life.disk, STORE);
  const line = [...source.line, ...life.line].filter(({ lastLsn }) => lastLsn <= state.lastLsn);
  life.changeCourse(state, line);
}

/** The tip is cut again and again, as in a Raft log, and an old backup must still join the archive. */
export async function truncateOften(life: Life): Promise<void> {
  const source = await chooseBackup(life);
  if (!await archive(life)) return;
  const round = ["append", "append", "truncate the last entry"].map((name) => life.named(name));
  await life.perform(Array.from({ length: MANY_TRUNCATIONS }, () => round).flat());
  await restoreFrom(life, source, true);
}

/** A backup that has rotted gives the right restore or none, and a full backup makes it good. */
export async function rotBackup(life: Life): Promise<void> {
  const { dice } = life;
  const source = await chooseBackup(life);
  const { path, state, isBehind } = source;
  const disk = life.fork(life.disk);
  const files = [...readTree(disk, path)].filter(([name]) => /^wal\/|^pages\.db$/.test(name));
  const [name, bytes] = dice.pick(files);
  const start = dice.below(bytes.length);
  dice.fill(bytes.subarray(start, start + 8));
  putFile(disk, `${path}/${name}`, bytes);
  life.trace(`${path}/${name} rots at ${start}`);
  const succeeds = (command: Promise<unknown>) =>
    command.then(() => true, (error) => isPolite(error) ? false : Promise.reject(error));
  removeTree(disk, RESTORED);
  if (await succeeds(restore(path, RESTORED, { disk, secret: secretOf(state), waitMs: 2 }))) {
    const seen = await lookAfresh(disk, [state], true, RESTORED);
    checkState(
      life,
      [state],
      { source, seen, lacks: [] },
      "after a restore of a rotten backup, a reader",
    );
  }
  const isHealed = await succeeds(backup(STORE, path, { disk, waitMs: 2, full: true }));
  insist(isHealed || !isBehind, "a full backup refused to mend a rotten one");
  if (isHealed) await checkBackup(disk, path, [life.state], "a reader of a mended backup");
}
