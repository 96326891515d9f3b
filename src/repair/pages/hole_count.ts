// Keeps count of the rows that a rebuild finds for one hole, to say what is lost and what is in doubt.
import { compareBytes } from "../../pages/mod_header.ts";
import { type Hole, isInHole } from "./salvage.ts";

/** Past this many, the rows of a hole are not counted, to bound memory. */
const MAX_COUNTED_ROWS = 1_000_000;

export class HoleCount implements Hole {
  readonly low: Buffer;
  readonly high?: Buffer;
  readonly rows?: number;
  /** Set if the log has every change that was ever made to these keys. */
  isReplayed = false;
  /** By key, whether the row is proven to be current. Undefined once there are too many. */
  private found: Map<string, boolean> | undefined = new Map();
  private provenFromLeaves = 0;
  private hadDoubt = false;

  constructor({ low, high, rows }: Hole) {
    [this.low, this.high, this.rows] = [low, high, rows];
  }

  add(key: Buffer, isProven: boolean, source: "leaf" | "log"): void {
    if (isProven && source === "leaf") this.provenFromLeaves++;
    this.hadDoubt ||= !isProven;
    this.found?.set(key.toString("latin1"), isProven);
    if (this.found && this.found.size > MAX_COUNTED_ROWS) this.found = undefined;
  }

  remove(key: Buffer): void {
    this.found?.delete(key.toString("latin1"));
  }

  /** If the proven rows are all that the hole had, the others had been deleted. It forgets them. */
  takeDeletedKeys(): Buffer[] {
    const keys = this.doubtedKeys();
    if (!this.found || this.found.size - keys.length !== this.rows) return [];
    for (const key of keys) this.found.delete(key);
    return keys.map((key) => Buffer.from(key, "latin1"));
  }

  /** The hole with the number of rows that it lacks, if that is known. Undefined if it lacks none. */
  get lost(): Hole | undefined {
    const { low, high, rows, found } = this;
    if (this.isReplayed) return undefined;
    if (rows === undefined) return { low, high };
    if (!found) return rows === this.provenFromLeaves ? undefined : { low, high };
    if (rows > found.size) return { low, high, rows: rows - found.size };
    return rows < found.size && !this.doubt ? { low, high } : undefined;
  }

  /** The hole with the number of rows that are kept without proof. Undefined if there are none. */
  get doubt(): Hole | undefined {
    const { low, high } = this;
    if (!this.found) return this.hadDoubt ? { low, high } : undefined;
    const rows = this.doubtedKeys().length;
    return rows > 0 ? { low, high, rows } : undefined;
  }

  private doubtedKeys(): string[] {
    return [...this.found ?? []].filter(([, isProven]) => !isProven).map(([key]) => key);
  }

  /** Puts tallies in order. Those that overlap become one, whose number of rows is unknown. */
  static joined(tallies: HoleCount[]): HoleCount[] {
    const result: HoleCount[] = [];
    for (const tally of tallies.sort((a, b) => compareBytes(a.low, b.low))) {
      const last = result.at(-1);
      if (!last || !isInHole(last, tally.low)) {
        result.push(tally);
        continue;
      }
      const high = tally.high && (isInHole(last, tally.high) ? last.high : tally.high);
      const both = result[result.length - 1] = new HoleCount({ low: last.low, high });
      both.hadDoubt = last.hadDoubt || tally.hadDoubt;
      both.found = last.found && tally.found && new Map([...last.found, ...tally.found]);
    }
    return result;
  }
}
