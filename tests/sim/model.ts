import type { State } from "./state.ts";

/** One atomic change that an operation has asked for. */
export interface Effect {
  apply(state: State): State;
  /** One failed call must leave no trace of it. */
  undoable?: boolean;
  /** It is durable when acknowledged, under any schedule. */
  syncs?: boolean;
  acknowledged?: boolean;
  /** Its last LSN, once it is acknowledged. */
  lsn?: number;
}

export interface Outcome {
  state: State;
  effects: Effect[];
}

export function applied(state: State, effect: Effect): State {
  const next = effect.apply(state);
  return effect.lsn! > next.lastLsn ? { ...next, lastLsn: effect.lsn! } : next;
}

/** The states that any choice of the effects leads to, ending with all of them. */
export function outcomes(base: State, effects: readonly Effect[]): Outcome[] {
  const all: Outcome[] = [{ state: base, effects: [] }];
  for (const effect of effects) {
    for (const { state, effects } of [...all]) {
      all.push({ state: applied(state, effect), effects: [...effects, effect] });
    }
  }
  return all;
}

export function statesAfter(bases: readonly State[], effects: readonly Effect[]): State[] {
  return bases.flatMap((base) => outcomes(base, effects).map(({ state }) => state));
}

/** The promises made so far. */
export class Model {
  /** What a power cut may leave, oldest first. */
  fallbacks: State[];
  /** What an open reader may still see, until a writer takes in what a dead one left. */
  stale: State[] = [];
  /** The serial that the log had reached when a state was acknowledged. */
  private readonly serials = new Map<State, number>();
  private readonly known = new Set<State>();

  /** `current` is what a new reader must see, and `history` all that it may once have seen. */
  constructor(public current: State, readonly history: State[], fallbacks: State[] = []) {
    this.fallbacks = [];
    this.allow([...fallbacks, current]);
  }

  get visible(): State[] {
    return [...this.stale, this.current];
  }

  acknowledge(state: State, serial: number): void {
    this.allow([state]);
    this.current = state;
    this.stale = [];
    this.serials.set(state, serial);
  }

  /** For what a failed operation turned out to have left. */
  adopt(state: State): void {
    this.allow([state]);
    this.stale.push(this.current);
    this.current = state;
  }

  allow(states: State[]): void {
    const fresh = states.filter((state) => !this.known.has(state) && this.known.add(state));
    this.fallbacks = [...this.fallbacks, ...fresh];
    this.history.push(...fresh);
  }

  /** No power cut may go back past this state. */
  makeDurable(state: State): void {
    this.fallbacks = this.fallbacks.slice(Math.max(0, this.fallbacks.indexOf(state)));
  }

  /** Holds the engine to its own word on how much is durable. */
  trustDurable(serial: number): void {
    const state = this.fallbacks.findLast((state) => this.serials.get(state)! <= serial);
    if (state) this.makeDurable(state);
  }
}

/** Notes which entries the retention settings of a state let go. */
export function markReleasable(
  { settings, entries, cursors, trimBefore }: State,
  nowMs: number,
): void {
  if (!settings) return;
  const anyMayGo = settings.maxSegments > 0 || settings.maxSize > 0;
  const consumed = settings.dropConsumed && cursors.size > 0 ? Math.min(...cursors.values()) : 0;
  for (const entry of entries) {
    entry.releasable ||= anyMayGo || entry.lsn! <= Math.max(consumed, trimBefore - 1) ||
      entry.expiresUs <= nowMs * 1000;
  }
}
