// Holds a repair to its report: all that differs afterwards must lie within what it named.
import type { RepairPlan } from "../../../src/repair/plan.ts";
import { cursorKey } from "../../../src/engine/cursor_rows.ts";
import { SYSTEM_SPACE } from "../../../src/tables/tree/keys.ts";
import { toBytes } from "../dice.ts";
import { SPACES } from "../look.ts";
import {
  type Entry,
  insist,
  marked,
  match,
  type Rows,
  sameContent,
  type Seen,
  type State,
} from "../state.ts";

export interface Loss {
  lost: readonly { firstLsn: number; lastLsn: number | undefined }[];
  /** `from` and `to` bound the keys of the tree, in hex. */
  lostRows: readonly { rows: number | undefined; from?: string; to?: string }[];
  /** The settings may be others, and entries that were trimmed may show again. */
  forgetsSettings?: boolean;
}

export const NO_LOSS: Loss = { lost: [], lostRows: [] };
export const ANY_ROW = { rows: undefined };
export const ANY_CURSOR = {
  rows: undefined,
  from: treeKeyOf(SYSTEM_SPACE, cursorKey("")),
  to: treeKeyOf(SYSTEM_SPACE, cursorKey("\xff")),
};

/** What is in doubt counts as lost. A doubt without bounds may concern any row. */
export function lossOf({ lost, lostRows, doubts }: RepairPlan): Loss {
  const ranges = doubts.flatMap(({ firstLsn, lastLsn }) =>
    firstLsn === undefined ? [] : { firstLsn, lastLsn }
  );
  const rows = doubts.map(({ from, to }) => ({ rows: undefined, from, to }));
  return { lost: [...lost, ...ranges], lostRows: [...lostRows, ...rows] };
}

export function joinLosses(...losses: Loss[]): Loss {
  return {
    lost: losses.flatMap(({ lost }) => lost),
    lostRows: losses.flatMap(({ lostRows }) => lostRows),
    forgetsSettings: losses.some(({ forgetsSettings }) => forgetsSettings),
  };
}

export function namesLoss({ lost, lostRows }: Loss): boolean {
  return lost.length + lostRows.length > 0;
}

export function coversLsn({ lost }: Pick<Loss, "lost">, first: number, last = first): boolean {
  return lost.some(({ firstLsn, lastLsn = Infinity }) => last >= firstLsn && first <= lastLsn);
}

export function keysThatDiffer<T>(first: ReadonlyMap<string, T>, second: ReadonlyMap<string, T>) {
  const keys = new Set([...first.keys(), ...second.keys()]);
  return [...keys].filter((key) => first.get(key) !== second.get(key));
}

/** The rows that differ, other than those which a record of a lost LSN changed. */
function unexplainedRows(state: State, rows: Rows, loss: Loss): string[] {
  const wrong = new Set(keysThatDiffer(state.rows, rows));
  let mark = marked(state).marks!;
  for (; mark.earlier; mark = mark.earlier) {
    if (!coversLsn(loss, mark.earlier.lsn + 1, mark.lsn)) continue;
    for (const key of keysThatDiffer(mark.earlier.rows, mark.rows)) wrong.delete(key);
  }
  // The marks begin anew after a repair with loss, so what came before the first is not known.
  return coversLsn(loss, 0, mark.lsn) ? [] : [...wrong];
}

function treeKeyOf(space: Buffer, key: string): string {
  return space.toString("hex") + toBytes(key).toString("hex");
}

function treeKeyOfRow(name: string): string {
  const slash = name.indexOf("/");
  return treeKeyOf(SPACES[name.slice(0, slash)], name.slice(slash + 1));
}

/** What an older page file may rightly bring back. */
export function forfeitedRows({ forfeited = [] }: State): Loss {
  const keys = forfeited.map((name) =>
    name.includes("/") ? treeKeyOfRow(name) : treeKeyOf(SYSTEM_SPACE, cursorKey(name))
  );
  return { lost: [], lostRows: keys.map((from) => ({ rows: 1, from, to: `${from}00` })) };
}

function checkTables(state: State, seen: Seen, loss: Loss, history: State[], who: string): void {
  const { rows = state.rows, cursors = state.cursors } = seen;
  for (const name of keysThatDiffer(state.rows, rows)) {
    const wasWritten = !rows.has(name) ||
      history.some((old) => old.rows.get(name) === rows.get(name));
    insist(wasWritten, () => `${who} found a value that row ${name.slice(-40)} never had`);
  }
  const wrong = unexplainedRows(state, rows, loss).map((name) => ({
    what: `row ${name.slice(-40)}`,
    key: treeKeyOfRow(name),
  }));
  for (const name of keysThatDiffer(state.cursors, cursors)) {
    const at = cursors.get(name);
    const isPlausible = at === undefined || at <= state.cursors.get(name)! ||
      history.some((old) => old.cursors.get(name)! >= at);
    insist(isPlausible, `${who} found cursor ${name} at ${at}, further than it ever was`);
    // A move has no LSN, and may have lain between any two that are lost.
    if (loss.lost.length > 0) continue;
    wrong.push({ what: `cursor ${name}`, key: treeKeyOf(SYSTEM_SPACE, cursorKey(name)) });
  }
  for (const { what, key } of wrong) {
    const isNamed = loss.lostRows.some(({ from = "", to }) => key >= from && (!to || key < to));
    insist(isNamed, `${who} found ${what} lost or wrong, outside all that was named`);
  }
  const named = loss.lostRows.reduce((sum, { rows = Infinity }) => sum + rows, 0);
  insist(
    wrong.length <= named,
    `${who} found ${wrong.length} rows lost or wrong where ${named} were named`,
  );
}

/** Checks what a reader saw against `state` less `loss`, and returns the state that it saw. */
export function stateLeft(
  state: State,
  seen: Seen,
  loss: Loss,
  history: State[],
  who: string,
): State {
  if (loss.forgetsSettings) {
    const shown = new Set(seen.entries!.map(({ lsn }) => lsn));
    const { trimBefore } = state;
    const entries = state.entries.filter(({ lsn }) =>
      lsn! >= trimBefore || lsn! < seen.firstLsn! || shown.has(lsn!)
    );
    for (const entry of entries) entry.releasable ||= entry.lsn! < trimBefore;
    state = { ...state, entries, settings: seen.settings, trimBefore: 0 };
  }
  if (!namesLoss(loss)) {
    match([state], seen, who);
    return marked({ ...state, lastLsn: seen.lastLsn! });
  }
  const entries = state.entries.filter(({ lsn }) => !coversLsn(loss, lsn!));
  for (const found of seen.entries!.filter(({ lsn }) => coversLsn(loss, lsn))) {
    const isIt = (entry: Entry) => sameContent(entry, found);
    const entry = history.findLast((old) => old.entries.some(isIt))?.entries.find(isIt);
    insist(entry, `${who} found an entry at LSN ${found.lsn} that nobody appended`);
    entries.push(entry);
  }
  entries.sort((a, b) => a.lsn! - b.lsn!);
  const { rows = state.rows, cursors = state.cursors } = seen;
  // Lost LSNs are never handed out again, unless nothing says how many there were.
  const isEndKnown = !coversLsn(loss, Infinity);
  const lastLsn = isEndKnown ? state.lastLsn : 0;
  const left = { ...state, entries, rows, cursors, lastLsn, marks: undefined };
  match([left], seen, who);
  checkTables(state, seen, loss, history, who);
  const changed = [...keysThatDiffer(state.rows, rows), ...keysThatDiffer(state.cursors, cursors)];
  const forfeited = [...new Set([...state.forfeited ?? [], ...changed])];
  return marked({ ...left, forfeited, lastLsn: seen.lastLsn! });
}
