// A restore is a state that existed, cursors included, or it says what it lacks.
import { restore, type RestoreOptions } from "../../../src/archive/restore.ts";
import { hasCode } from "../../../src/errors.ts";
import { copyTree, removeTree, watchTree } from "../files.ts";
import { lookAfresh, STORE, verifyAfresh } from "../look.ts";
import { ARCHIVE } from "../operations/copies.ts";
import { insist, marked, match, type Seen, type State } from "../state.ts";
import { archive, backUp, isPolite } from "./backups.ts";
import { type Backup, type Life, secretOf } from "./life.ts";

const RESTORED = "/restored";
/** More than a control file once had room to remember. */
const MANY_TRUNCATIONS = 35;

/** Keys, settings, trims and erasures take no LSN, so a restore may have them or not. */
function findState(life: Life, states: State[], seen: Seen, who: string): State {
  const erased = new Set<number>();
  for (const { entries } of life.history) {
    for (const entry of entries) if (entry.erased) erased.add(entry.timeUs);
  }
  const stays = ({ timeUs }: { timeUs: number }) => !erased.has(timeUs);
  const candidates = states.map((state) => {
    // What the store had trimmed may be in the restore or not.
    for (const entry of state.entries) entry.releasable ||= entry.lsn! < state.trimBefore;
    return { ...state, entries: state.entries.filter(stays), trimBefore: 0, lastLsn: 0 };
  });
  const { exists, firstLsn, rows, cursors } = seen;
  const entries = seen.entries!.filter(stays);
  return states[match(candidates, { exists, firstLsn, rows, cursors, entries }, who)];
}

/** The model of a restored store, for the life to go on from. */
function stateOf(life: Life, seen: Seen): State {
  const byTime = new Map(
    life.history.flatMap(({ entries }) => entries.map((entry) => [entry.timeUs, entry] as const)),
  );
  const entries = seen.entries!.map(({ timeUs, lsn }) => {
    insist(byTime.get(timeUs)?.lsn === lsn, `a restore has an unknown entry at LSN ${lsn}`);
    return byTime.get(timeUs)!;
  });
  const { rows, cursors, settings, lastLsn, key } = seen as Required<Seen>;
  const known = { entries, rows, cursors, settings, lastLsn, key: key ?? undefined };
  return marked({ ...known, exists: true, trimBefore: 0 });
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
  const lacks = (report as { lacks?: unknown[] }).lacks ?? [];
  if (lacks.length === 0) {
    findState(life, wanted ? [wanted] : history, seen, `after ${who}, a reader`);
  }
  return seen;
}

async function chooseBackup(life: Life): Promise<Backup> {
  if (life.backups.size === 0) await backUp(life);
  return life.dice.pick([...life.backups.values()]);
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
  const state = stateOf(life, seen);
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
