// A sync is quicker when the file need not grow, so a writer of many small commits fills the
// segment ahead of its frames with zeros.
import { isDiskFull } from "../../errors.ts";
import type { DiskFile } from "../../io/mod.ts";
import { KIB } from "../../limits.ts";
import type { Log } from "../log.ts";
import { segmentLimit } from "../format/settings.ts";

const AHEAD_BYTES = 256 * KIB;
/** Linux caches a long write in large units, and each later sync in one of those takes longer. */
const STEP_BYTES = 4 * KIB;
const SMALL_COMMIT_BYTES = 32 * KIB;
const COMMITS_BEFORE_FILLING = 8;

export class ZerosAhead {
  private smallCommits = 0;

  constructor(private readonly log: Log) {}

  get isInUse(): boolean {
    return this.smallCommits >= COMMITS_BEFORE_FILLING;
  }

  /** Writes zeros from `offset` on where that pays, and returns the size reached, or 0. */
  extend(file: DiskFile, offset: number): number {
    const { head, settings } = this.log;
    if (offset - head.durable.offset > SMALL_COMMIT_BYTES) this.smallCommits = 0;
    const size = Math.min(offset + AHEAD_BYTES, segmentLimit(settings));
    if (++this.smallCommits < COMMITS_BEFORE_FILLING || size <= offset) return 0;
    try {
      const zeros = Buffer.alloc(STEP_BYTES);
      for (let at = offset, end; at < size; at = end) {
        end = Math.min(at - at % zeros.length + zeros.length, size);
        file.write(zeros.subarray(0, end - at), at);
      }
      return size;
    } catch (error) {
      if (!isDiskFull(error)) throw error;
      file.truncate(offset);
      return this.smallCommits = 0;
    }
  }
}
