/** A timer that fires this late was held up, and its peer then gets this much longer. */
const LATE_MS = 250;

/**
 * A time limit on a peer. When the process wakes from Ctrl+Z or a long sync, its timers fire before
 * it reads what came meanwhile, so a plain timer would blame a peer that had answered in time.
 */
export class Deadline {
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(durationMs: number, onMissed: () => void) {
    const dueMs = performance.now() + durationMs;
    this.#timer = setTimeout(() => {
      if (performance.now() - dueMs < LATE_MS) onMissed();
      else this.#timer = setTimeout(onMissed, LATE_MS);
    }, durationMs);
  }

  cancel(): void {
    clearTimeout(this.#timer);
  }
}
