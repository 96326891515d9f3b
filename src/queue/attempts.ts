// One try at a delivery: its time limit, and the wait before the next.
import type { Cursor } from "../engine/mod_upkeep.ts";
import { WalError } from "../errors.ts";
import type { Run } from "../log/mod.ts";
import { formatDuration } from "../units.ts";
import type { Slot } from "./job_slots.ts";

export const DEFAULT_BACKOFF_MS = 100;
const HOUR_MS = 3_600_000;
const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** What a handler is told of the try that it is called for. */
export interface Attempt {
  /** From 1. */
  readonly number: number;
  /** Aborted when `timeoutMs` has passed. The attempt has then failed, and the handler should end. */
  readonly signal: AbortSignal;
}

export class RunningAttempt implements Attempt {
  #controller: AbortController | undefined;

  constructor(readonly number: number, readonly cursor: Cursor, readonly slot?: Slot) {}

  /** It is made on first use, because most handlers never ask and it costs as much as a job. */
  get controller(): AbortController {
    return this.#controller ??= new AbortController();
  }

  get signal(): AbortSignal {
    return this.controller.signal;
  }
}

/** It must read all of `runs` before its first `await`. Each run is valid until the next. */
export type Deliver = (runs: Iterable<Run>, attempt: RunningAttempt) => unknown;

/** The wait after a failed attempt. It stops doubling at an hour, or at 64 times the first wait. */
export function backoffAfter(attempt: number, firstMs: number = DEFAULT_BACKOFF_MS): number {
  return Math.min(firstMs * 2 ** Math.min(attempt - 1, 64), Math.max(HOUR_MS, 64 * firstMs));
}

/** A handler cannot be stopped from outside, so a late one is waited for, and then counts as failed. */
export function withTimeout(deliver: Deliver, timeoutMs: number | undefined): Deliver {
  if (timeoutMs === undefined) return deliver;
  const timedOut = (cause?: unknown): WalError =>
    new WalError("condition", `the handler took longer than ${formatDuration(timeoutMs)}`, {
      code: "timeout",
      cause,
    });
  return async (runs, attempt) => {
    let timer: ReturnType<typeof setTimeout> | undefined;
    let isLate = false;
    const wait = (leftMs: number): void => {
      isLate = leftMs <= 0;
      if (isLate) return attempt.controller.abort(timedOut());
      timer = setTimeout(wait, Math.min(leftMs, LONGEST_TIMER_MS), leftMs - LONGEST_TIMER_MS);
    };
    wait(timeoutMs);
    try {
      await deliver(runs, attempt);
    } catch (error) {
      throw isLate ? timedOut(error) : error;
    } finally {
      clearTimeout(timer);
    }
    if (isLate) throw timedOut();
  };
}
