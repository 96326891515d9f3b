// What a server tells its operator. Any client can cause these, so each kind has a limit.
import { counted } from "../../units.ts";

const MOST_IN_A_PERIOD = 10;
const PERIOD_MS = 60_000;

/** The words are those of the line that counts what was left out. */
export type NoticeKind = "refused client" | "dropped client" | "failed request";

export class Notices {
  readonly #tell: (message: string) => void;
  readonly #counts = new Map<NoticeKind, number>();
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(tell: (message: string) => void) {
    this.#tell = tell;
  }

  add(kind: NoticeKind, message: string): void {
    const count = (this.#counts.get(kind) ?? 0) + 1;
    this.#counts.set(kind, count);
    this.#timer ??= setTimeout(() => this.endPeriod(), PERIOD_MS);
    if (count <= MOST_IN_A_PERIOD) this.#tell(message);
  }

  endPeriod(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    for (const [kind, count] of this.#counts) {
      if (count <= MOST_IN_A_PERIOD) continue;
      const lines = counted(count - MOST_IN_A_PERIOD, "more line");
      this.#tell(`left out ${lines} about ${kind}s in the last minute`);
    }
    this.#counts.clear();
  }
}
