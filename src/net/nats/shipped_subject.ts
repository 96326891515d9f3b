// One subject that `ship` sends to. Its messages carry rising LSNs, so it can be searched by LSN.
import type { StoredMsg } from "@nats-io/jetstream";
import type { Cluster } from "./cluster.ts";
import { LSN_HEADER } from "./subjects.ts";

/** The place of a message; zeros stand for the start of the subject. */
export interface Mark {
  sequence: number;
  lsn: number;
}

/** Why a subject lacks an LSN: it was `never-sent`, or it is in a stretch that NATS has `thinned`. */
export type Absence = "never-sent" | "thinned";

const START: Mark = { sequence: 0, lsn: 0 };

export function markOf(message: StoredMsg | null): Mark {
  return message ? { sequence: message.seq, lsn: Number(message.header.get(LSN_HEADER)) } : START;
}

export class ShippedSubject {
  /** Where the latest search ended. Entries come in order, so the next message is tried first. */
  private passed = START;
  /** Set if that search found nothing: the LSNs after `passed` and below this one are all absent. */
  private gap: { endLsn: number; absence: Absence } | undefined;

  constructor(private readonly cluster: Cluster, readonly name: string, public last: Mark) {}

  /** The message with this LSN, which must not be above that of the last. */
  async find(lsn: number): Promise<StoredMsg | Absence> {
    const { cluster, passed, gap } = this;
    if (gap && passed.lsn < lsn && lsn < gap.endLsn) return gap.absence;
    let low = passed.lsn < lsn ? passed : START;
    let high = this.last.sequence;
    for (let probe = low.sequence;; probe = Math.floor((low.sequence + high) / 2)) {
      const message = await cluster.messageAfter(cluster.subjects.entryStream, probe, this.name);
      const next = markOf(message);
      if (message && next.lsn === lsn) {
        [this.passed, this.gap] = [next, undefined];
        return message;
      }
      if (message && next.lsn < lsn) [low, high] = [next, Math.max(high, next.sequence)];
      else if (probe > low.sequence) high = probe;
      else {
        const absence = message && await this.isWholeAfter(low) ? "never-sent" : "thinned";
        [this.passed, this.gap] = [low, { endLsn: next.lsn, absence }];
        return absence;
      }
    }
  }

  /** Whether the stream still has every message that it ever had after the mark. */
  private async isWholeAfter({ sequence }: Mark): Promise<boolean> {
    const { state } = await this.cluster.info(this.cluster.subjects.entryStream);
    const { first_seq: first, last_seq: last, messages } = state;
    return first <= sequence + 1 && messages === last - first + 1;
  }
}
