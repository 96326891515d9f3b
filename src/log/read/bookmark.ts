// An older copy can be put back over a store that is being read, and then grow again under the same
// LSNs. No counter in the store records that, but each frame's checksum covers the checksum of the
// frame before. So one frame that is still in its place proves all that came before it.
import { hasCode, WalError } from "../../errors.ts";
import type { Control } from "../format/control.ts";
import type { Frame } from "../format/frame.ts";
import type { Head } from "../format/head.ts";
import { SEGMENT_HEADER_BYTES } from "../format/segment_header.ts";
import type { Log } from "../log.ts";
import type { Segment } from "./segment.ts";

/** Where a log ended at one moment. */
export class Bookmark {
  private readonly head: Head;
  private readonly control: Control;
  private readonly generation: number;
  /** The latest head under which the bookmark was shown to hold. */
  private provedFor: Head;

  constructor(private readonly log: Log) {
    this.head = this.provedFor = log.head;
    this.control = log.control;
    this.generation = log.generation;
  }

  /** Whether the log still ends here. */
  get isAtEnd(): boolean {
    const { head, generation } = this.log;
    return generation === this.generation && head.salt === this.head.salt &&
      head.acked.offset === this.head.acked.offset && head.acked.link === this.head.acked.link;
  }

  /** Whether `frame` was written straight after this place, which spares a look at the disk. */
  leadsTo(frame: Frame): boolean {
    const { offset, link, previous } = this.head.acked;
    return previous > 0 && frame.offset === offset && frame.link === link;
  }

  /**
   * Whether the log has gone back to before this place. Damage, retention and the store's own
   * rewrites do not count, since a reader learns of those in other ways.
   */
  isUndone(): boolean {
    const { log } = this;
    if (log.generation !== this.generation) {
      const [before, now] = [this.control.generations, log.control.generations];
      return now.history < before.history || now.rewrite < before.rewrite;
    }
    if (this.isAtEnd || this.provedFor === log.head) return false;
    const isUndone = this.isGoneFromDisk() && !log.changedSince(log.control.revision);
    if (!isUndone) this.provedFor = log.head;
    return isUndone;
  }

  undoneError(): WalError {
    const { path } = this.log;
    const message = `${path} was cut, or replaced by an older copy, after it had been read up to ` +
      `LSN ${this.head.acked.lsn - 1}; start reading again`;
    return new WalError("damaged", message, { file: path, code: "truncated" });
  }

  private isGoneFromDisk(): boolean {
    const { log, head: { sequence } } = this;
    if (sequence < log.control.start.sequence) return false;
    // While a writer recovers, the log's end can lie before segments that are there and good.
    const isPastEnd = sequence > log.head.sequence;
    const name = (isPastEnd ? log.layout.segments(log.control) : log.segments())
      .findLast((segment) => segment.sequence === sequence);
    if (!name) return isPastEnd;
    let segment;
    try {
      return this.isGoneFrom(segment = log.openSegment(name));
    } catch (error) {
      if (!hasCode(error, "ENOENT")) throw error;
      return false;
    } finally {
      segment?.close();
    }
  }

  private isGoneFrom(segment: Segment): boolean {
    const { salt, sequence, acked: { offset, previous, link } } = this.head;
    const now = this.log.head;
    const isNewest = sequence === now.sequence;
    if (!segment.header) return false;
    if (segment.salt !== salt) return !isNewest || segment.salt === now.salt;
    if (previous === 0 || segment.frameAt(offset - previous, offset)?.checksum === link) {
      return false;
    }
    // The frame is either damaged or replaced. In a replaced segment, every frame up to here is good.
    const end = isNewest ? now.acked.offset : segment.size;
    for (let at = SEGMENT_HEADER_BYTES; at < Math.min(offset, end);) {
      const frame = segment.frameAt(at, end);
      if (!frame) return false;
      at += frame.length;
    }
    return true;
  }
}
