// Whether the log reaches as far as PostgreSQL needs in order to start, and what damage does to a start.
import type { DecodedRecord, Flaw } from "../format.ts";
import { formatLsn, type Geometry, type RecoveryNeeds } from "./segments.ts";

/** Sound records that follow each other. `next` is the LSN after them. */
interface Run {
  first: number;
  count: number;
  next: number;
}

/** A record that the server needs, and that the log ends before. */
export interface Shortfall {
  /** As the end of a sentence: "its last checkpoint". */
  goal: string;
  /** The record lies here or later. */
  lsn: number;
  isNeeded(record: DecodedRecord): boolean;
}

export class Recovery {
  /** Decoding is slow, and a backup's end is among its last records, so runs are searched newest first. */
  readonly #unsearched: Run[] = [];
  #hasFoundEnd = false;

  constructor(
    private readonly needs: RecoveryNeeds,
    private readonly geometry: Geometry,
    private readonly decode: (first: number, count: number) => Iterable<DecodedRecord>,
  ) {}

  /** Takes each run of sound records, in order. */
  add(run: Run): void {
    if (this.needs.backupEnd !== "record" || this.#hasFoundEnd) return;
    const last = this.#unsearched.at(-1);
    const { segmentBytes } = this.geometry;
    if (last?.next === run.first && run.next - last.first < segmentBytes / 16) {
      [last.count, last.next] = [last.count + run.count, run.next];
    } else if (run.next > this.needs.checkpoint) this.#unsearched.push(run);
  }

  /** What the server would lack if the log ended at this LSN. */
  shortfallAt(lsn: number): Shortfall | undefined {
    const { checkpoint, backupEnd } = this.needs;
    if (backupEnd === undefined) {
      const isNeeded = ({ position }: DecodedRecord) => position >= checkpoint;
      return lsn > checkpoint
        ? undefined
        : { goal: "its last checkpoint", lsn: checkpoint, isNeeded };
    }
    const hasEnded = backupEnd === "record" ? this.#findEnd() : lsn >= backupEnd;
    if (hasEnded && lsn > checkpoint) return undefined;
    return { goal: "the end of the base backup", lsn: checkpoint, isNeeded: this.#endsBackup };
  }

  /** What damage between these two LSNs does. Recovery starts at the checkpoint's redo point. */
  effectOnStart(start: number, end: number): Flaw["onStart"] {
    const { redo } = this.needs;
    const { segmentBytes, pageBytes } = this.geometry;
    // It also reads the header of the segment in which it starts.
    const segment = redo - redo % segmentBytes;
    const isSpared = end <= segment ||
      (start >= segment + pageBytes && end <= redo - redo % pageBytes);
    return isSpared ? "unaffected" : this.shortfallAt(start) ? "refuses" : "stops";
  }

  readonly #endsBackup = ({ position, bytes, fields }: DecodedRecord): boolean => {
    const { redo, checkpoint, backupEnd } = this.needs;
    return typeof backupEnd === "number"
      ? position >= checkpoint && Math.ceil((position + bytes) / 8) * 8 >= backupEnd
      : fields.backup_start === formatLsn(redo);
  };

  #findEnd(): boolean {
    while (!this.#hasFoundEnd && this.#unsearched.length > 0) {
      const { first, count } = this.#unsearched.pop()!;
      for (const record of this.decode(first, count)) {
        this.#hasFoundEnd ||= this.#endsBackup(record);
      }
    }
    return this.#hasFoundEnd;
  }
}
