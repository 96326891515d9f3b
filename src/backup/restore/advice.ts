// What a restore says when it cannot reach its goal, or reaches it with something missing. It suggests
// only options that will get further.
import { lsnRange, shellPath, WalError } from "../../errors.ts";
import type { Extent } from "../segment_copy.ts";
import { findRetired } from "./chain.ts";
import {
  type Control,
  Damage,
  holdsData,
  type Log,
  MORE,
  OPEN,
  TRANSACTION,
  Walker,
} from "../../log/mod.ts";
import type { PageHeader } from "../../pages/mod_header.ts";
import { isTruncationGap, type Lack } from "../../rewrite/mod.ts";
import { formatTime } from "../../units.ts";
import { type Gap, type Goal, isLoose } from "./point.ts";

/** Whether the log still holds every change to the tables. */
function canRebuild(source: Log): boolean {
  return source.control.releasedSerial === 0;
}

function describe(damage: Damage): string {
  const { file, offset, description } = damage;
  return `${offset === undefined ? file : `${file} at offset ${offset}`}: ${description}`;
}

/** The error for damage that stops a restore. The log is sound up to the boundary before `nextLsn`. */
export function obstacle(
  damage: Damage,
  source: Log,
  pages: PageHeader | undefined,
  nextLsn: number | undefined,
  goal: Goal,
): WalError {
  let message = `${describe(damage)}; put a good copy there`;
  const rebuilds = source.layout.canGrow && (!pages || pages.lastChangeLsn >= (nextLsn ?? 0));
  if (nextLsn !== undefined && nextLsn >= source.firstLsn && (!rebuilds || canRebuild(source))) {
    const options = `\`{ ${rebuilds ? "rebuildTables: true, " : ""}to: ${nextLsn - 1} }\``;
    const instead = goal.timeUs === Infinity ? "" : " and no time bound";
    message += `, or restore what comes before with ${options}${instead}`;
  } else message += ", or use another backup";
  const { file, offset, code, lsn, lastLsn } = damage;
  return new WalError("damaged", message, { file, offset, code, lsn, lastLsn });
}

/** The source's page file is damaged, or does not go with its log. */
export function pagesObstacle(error: WalError, source: Log): WalError {
  const what = error instanceof Damage ? describe(error) : error.message.replace(/; .*$/s, "");
  const advice = canRebuild(source)
    ? "or work out the tables from the log with `{ rebuildTables }`"
    : "or use another backup";
  return new WalError("damaged", `${what}; put a good copy there, ${advice}`, { ...error });
}

/** The first place from `lsn` on at which the log may end, and a time that includes it. */
function boundaryFrom(log: Log, lsn: number): { lsn: number; timeUs?: number } {
  const walker = new Walker(log, { lsn });
  let [isOpen, timeUs] = [false, -Infinity];
  try {
    for (let frame; (frame = walker.next());) {
      if (frame.flags & TRANSACTION) isOpen = (frame.flags & OPEN) !== 0;
      if (!holdsData(frame)) continue;
      timeUs = Math.max(timeUs, frame.timeUs);
      const last = frame.firstLsn + frame.count - 1;
      if (last < lsn || isOpen || frame.flags & MORE) continue;
      return { lsn: isLoose(frame) || lsn < log.control.start.lsn ? lsn : last, timeUs };
    }
  } finally {
    walker.close();
  }
  return { lsn: log.end.lsn - 1 };
}

/** `lastChangeLsn` is the last table change that the source's page file holds. */
export function tooEarly(source: Log, lastChangeLsn: number, goal: Goal): WalError {
  const byTables = lastChangeLsn >= source.firstLsn;
  let found;
  try {
    found = boundaryFrom(source, Math.max(lastChangeLsn, source.firstLsn - 1));
  } catch (error) {
    if (!(error instanceof Damage)) throw error;
  }
  const time = found?.timeUs === undefined
    ? ""
    : ` (\`{ until }\` ${formatTime(found.timeUs / 1000)})`;
  const earliest = found ? `: the earliest point is LSN ${found.lsn}${time}` : "";
  const reason = byTables ? "its tables hold later changes" : "its log starts later";
  const rebuilds = byTables && canRebuild(source) && goal.lsn + 1 >= source.firstLsn &&
    goal.timeUs >= source.control.createdUs;
  const message = `${source.path} cannot go back that far, because ${reason}${earliest}; ` +
    `use an older backup${rebuilds ? ", or add `{ rebuildTables }`" : ""}`;
  return new WalError("invalid", message, {
    file: source.path,
    lsn: found?.lsn,
    code: "too-early",
  });
}

/** What the gaps in the restored log stand for. The page file covers those before its position. */
export function lacksOfGaps(
  gaps: Gap[],
  control: Control,
  source: Log,
  pages: PageHeader | undefined,
): Lack[] {
  return gaps.flatMap(({ lsn, count, nextSerial }): Lack[] => {
    const isInPages = pages !== undefined && nextSerial <= pages.position.serial;
    if (count === 0) {
      if (isInPages || isTruncationGap(control, lsn)) return [];
      const message = `a repair lost a cursor's move after LSN ${lsn - 1}, so a cursor may stand ` +
        "where it stood before that";
      return [{ kind: "cursor-moves", lsn: lsn - 1, message }];
    }
    const range = { lsn, lastLsn: lsn + count - 1 };
    const lost = `a repair lost ${lsnRange(lsn, range.lastLsn)}`;
    if (!isInPages) {
      const message = `${lost}, so any entries, table changes and cursor moves there are ` +
        "missing, and deleted or older rows may be back; a backup from after the repair has the " +
        "tables as the repair left them";
      return [{ kind: "table-changes", ...range, message }];
    }
    const message = `${lost}, so any entries there are missing`;
    return range.lastLsn < source.firstLsn ? [] : [{ kind: "entries", ...range, message }];
  });
}

/** The log that a restore has staged, and the LSN that would come next in it. */
export interface StagedLog {
  control: Control;
  extents: Extent[];
  gaps: Gap[];
  nextLsn: number;
}

/**
 * Whether a change of history came after `timeUs` and dropped what followed the restored log. A
 * truncation leaves a gap with its time, and a restore starts a segment with its time.
 */
function wasAbandonedSince(
  timeUs: number,
  { control, extents, gaps, nextLsn }: StagedLog,
): boolean {
  const isLate = (gap: Gap): boolean => gap.lsn + gap.count === nextLsn && gap.timeUs > timeUs;
  if (gaps.some(isLate) && isTruncationGap(control, nextLsn)) return true;
  const last = extents.at(-1)?.header;
  return control.branches.some(({ history, sequence, lsn }) => {
    // An archive knows of a change of history before it gets the first segment of the new one.
    const isUnarchived = last !== undefined && last.generations.history < history &&
      (sequence > last.sequence ? extents.at(-1)!.end.lsn === lsn : sequence === last.sequence);
    const first = extents.find(({ header }) => header.sequence === sequence)?.header;
    return (isUnarchived && lsn >= nextLsn) ||
      (lsn === nextLsn && first && first.createdUs > timeUs);
  });
}

/** A restore to a time follows the latest history, which may not be the one of that time. */
export function lacksOfHistory(goal: Goal, staged: StagedLog, archive: Log): Lack[] {
  if (goal.timeUs === Infinity || !wasAbandonedSince(goal.timeUs, staged)) return [];
  const { control: { branches, generations }, nextLsn: lsn } = staged;
  const before = branches.findLast((branch) => branch.lsn === lsn)?.history ?? generations.history;
  let retired: string | undefined;
  for (const { history, branch } of [{ history: 0, branch: 0 }, ...branches].toReversed()) {
    if (history < before) retired ??= findRetired(archive, { ...generations, history, branch });
  }
  const way = retired
    ? `to follow the earlier history, restore with \`{ archive }\` ${shellPath(retired)}`
    : "only a backup or an archive from before that has the earlier history";
  const message =
    `a truncate, repair or restore has since dropped whatever followed LSN ${lsn - 1}, ` +
    `and some of that may have been written by that time; ${way}`;
  return [{ kind: "history", lsn, message }];
}
