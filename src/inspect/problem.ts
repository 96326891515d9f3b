import type { Damage } from "../log/mod.ts";

/** Something that is wrong with stored data, and where. */
export interface Problem {
  /** A stable name, such as `bad-frame`, `missing-segment` or `torn-tail`. */
  kind: string;
  file: string;
  offset?: number;
  /** The LSNs that cannot be read, where they are known. */
  firstLsn?: number;
  lastLsn?: number;
  page?: number;
  /** One sentence for people, which names the place. */
  message: string;
}

export function problemAt(
  kind: string,
  file: string,
  offset: number | undefined,
  description: string,
): Problem {
  const place = offset === undefined ? file : `${file} at offset ${offset}`;
  return { kind, file, offset, message: `${place}: ${description}` };
}

export function problemOf({ code, file, offset, description, lsn, lastLsn }: Damage): Problem {
  return { ...problemAt(code, file, offset, description), firstLsn: lsn, lastLsn };
}

const MOST_LISTED = 1000;

/** Collects problems and warnings in bounded memory. */
export class Findings {
  /** Data is damaged or missing. */
  readonly problems: Problem[] = [];
  /** What a crash leaves behind, or a spoilt file that the store can do without. */
  readonly warnings: Problem[] = [];
  /** Problems past those listed. */
  unlisted = 0;

  problem(problem: Problem): void {
    if (this.problems.length < MOST_LISTED) this.problems.push(problem);
    else this.unlisted++;
  }

  warn(warning: Problem): void {
    if (this.warnings.length < MOST_LISTED) this.warnings.push(warning);
  }
}
