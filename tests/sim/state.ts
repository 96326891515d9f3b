// What a store should hold, and whether what was read from one is that.
import type { Settings } from "../../src/log/format/settings.ts";

export interface SeenEntry {
  lsn: number;
  /** No two entries of a run have the same time, so it names them. */
  timeUs: number;
  expiresUs: number;
  topic: string;
  data: string;
}

export interface Entry extends Omit<SeenEntry, "lsn"> {
  /** Unknown until the entry is acknowledged or first read. After that it may never change. */
  lsn?: number;
  /** The entry before it in its batch. */
  after?: Entry;
  /** Retention has had the right to take it. */
  releasable?: boolean;
  /** An erasure was tried. Copies that were made before it may still have the entry. */
  erased?: boolean;
}

/** Rows by "table/key". */
export type Rows = ReadonlyMap<string, string>;

/** The rows as they were when `lsn` was the last. */
export interface Mark {
  lsn: number;
  rows: Rows;
  earlier?: Mark;
}

/** States are never changed, so a crash can keep the ones that it may be checked against. */
export interface State {
  exists: boolean;
  entries: readonly Entry[];
  rows: Rows;
  cursors: ReadonlyMap<string, number>;
  settings?: Settings;
  key?: Uint8Array;
  trimBefore: number;
  /** The log reaches at least this far. */
  lastLsn: number;
  marks?: Mark;
  /** The LSNs that repairs have lost. It is empty if there is a gap, but none that took an LSN. */
  gaps?: readonly { firstLsn: number; lastLsn: number | undefined }[];
  /** The rows and cursors that repairs have lost or put in doubt. An older copy may have them. */
  forfeited?: readonly string[];
  /** A page file that may hold some of those has been put back. */
  hadOldPages?: boolean;
}

/** What a reader found. It may have read only some parts. */
export interface Seen {
  exists: boolean;
  entries?: SeenEntry[];
  firstLsn?: number;
  lastLsn?: number;
  rows?: Rows;
  cursors?: ReadonlyMap<string, number>;
  settings?: Settings;
  /** The key that opened it, or null for a plain store. */
  key?: Uint8Array | null;
}

export const NO_STORE: State = {
  exists: false,
  entries: [],
  rows: new Map(),
  cursors: new Map(),
  trimBefore: 0,
  lastLsn: 0,
};

/** A broken promise. */
export class Violation extends Error {}

export function insist(holds: unknown, message: string | (() => string)): asserts holds {
  if (!holds) throw new Violation(typeof message === "string" ? message : message());
}

export function sameContent(entry: Entry, seen: SeenEntry): boolean {
  return entry.timeUs === seen.timeUs && entry.data === seen.data && entry.topic === seen.topic &&
    entry.expiresUs === seen.expiresUs && (entry.lsn ?? seen.lsn) === seen.lsn;
}

function entriesDiffer(state: State, seen: Seen, byTime: Map<number, SeenEntry>) {
  const { firstLsn = 0 } = seen;
  let matched = 0;
  for (const entry of state.entries) {
    const found = byTime.get(entry.timeUs);
    if (!found) {
      const mayBeGone = entry.releasable || entry.lsn! < state.trimBefore;
      if (mayBeGone && (entry.lsn ?? 0) < firstLsn) continue;
      return `the entry of LSN ${entry.lsn ?? "unknown"} is missing`;
    }
    if (!sameContent(entry, found)) return `LSN ${found.lsn} is not what was appended`;
    if (found.lsn < state.trimBefore) return `LSN ${found.lsn} was trimmed`;
    const before = entry.after && byTime.get(entry.after.timeUs);
    if (before && before.lsn + 1 !== found.lsn) return `LSN ${found.lsn} has left its batch`;
    matched++;
  }
  if (matched === seen.entries!.length) return undefined;
  const known = new Set(state.entries.map((entry) => entry.timeUs));
  return `LSN ${seen.entries!.find((entry) => !known.has(entry.timeUs))?.lsn} should not be there`;
}

function mapsDiffer<T>(what: string, wanted: ReadonlyMap<string, T>, seen: ReadonlyMap<string, T>) {
  for (const [key, value] of wanted) {
    if (seen.get(key) === value) continue;
    const detail = typeof value === "number" ? `at ${seen.get(key)}, not ${value}` : "wrong";
    return `${what} ${key.slice(0, 40)} is ${seen.has(key) ? detail : "missing"}`;
  }
  if (wanted.size === seen.size) return undefined;
  return `${what} ${[...seen.keys()].find((key) => !wanted.has(key))} should not be there`;
}

function differs(state: State, seen: Seen, byTime: Map<number, SeenEntry>): string | undefined {
  if (state.exists !== seen.exists) return seen.exists ? "there is a store" : "there is no store";
  if (seen.key !== undefined && (seen.key ?? undefined) !== state.key) return "it has another key";
  if (seen.settings && JSON.stringify(seen.settings) !== JSON.stringify(state.settings)) {
    return "it has other settings";
  }
  if (seen.lastLsn! < state.lastLsn) return `it ends at LSN ${seen.lastLsn}, not ${state.lastLsn}`;
  if (seen.firstLsn! < state.trimBefore) return `it starts at LSN ${seen.firstLsn}`;
  return (seen.entries && entriesDiffer(state, seen, byTime)) ??
    (seen.rows && mapsDiffer("row", state.rows, seen.rows)) ??
    (seen.cursors && mapsDiffer("cursor", state.cursors, seen.cursors));
}

/** The index of the last of `allowed` that fits what was seen. It throws if none does. */
export function match(allowed: readonly State[], seen: Seen, reader: string): number {
  const byTime = new Map<number, SeenEntry>();
  let lsn = (seen.firstLsn ?? 0) - 1;
  for (const entry of seen.entries ?? []) {
    insist(entry.lsn > lsn, () => `${reader} got LSN ${entry.lsn} after LSN ${lsn}`);
    lsn = entry.lsn;
    byTime.set(entry.timeUs, entry);
  }
  const index = allowed.findLastIndex((state) => !differs(state, seen, byTime));
  insist(index >= 0, () => {
    const reasons = [...new Set(allowed.map((state) => differs(state, seen, byTime)))].slice(-4);
    const range = seen.lastLsn !== undefined ? ` (LSNs ${seen.firstLsn} to ${seen.lastLsn})` : "";
    return `${reader} found a state that is not allowed${range}: ${reasons.join("; or ")}`;
  });
  for (const entry of seen.entries ? allowed[index].entries : []) {
    entry.lsn ??= byTime.get(entry.timeUs)?.lsn;
  }
  return index;
}

export function marked(state: State): State {
  const { lastLsn: lsn, rows, marks } = state;
  return marks?.lsn === lsn && marks.rows === rows
    ? state
    : { ...state, marks: { lsn, rows, earlier: marks } };
}

/** A matched state, with what it left open filled in from what was seen. */
export function pinned(state: State, seen: Seen): State {
  if (!state.exists) return state;
  const entries = state.entries.filter((entry) => entry.lsn !== undefined)
    .sort((a, b) => a.lsn! - b.lsn!);
  return marked({ ...state, entries, lastLsn: seen.lastLsn! });
}

/** The nearest LSN at or below `lsn` whose rows are known, and the state as it was then. */
export function stateAt(state: State, lsn: number): State | undefined {
  let mark = state.marks;
  let laterRows = state.rows;
  for (; mark && mark.lsn > lsn; mark = mark.earlier) laterRows = mark.rows;
  if (!mark) return undefined;
  const lastLsn = laterRows === mark.rows ? lsn : mark.lsn;
  return {
    ...state,
    entries: state.entries.filter((entry) => entry.lsn! <= lastLsn),
    rows: mark.rows,
    cursors: new Map([...state.cursors].map(([name, at]) => [name, Math.min(at, lastLsn)])),
    lastLsn,
    marks: mark,
  };
}
