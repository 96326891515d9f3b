import type { Run } from "./body.ts";
import { Damage } from "./damage.ts";
import { type Frame, REST, SPLIT } from "./frame.ts";

/** Puts an item that spans frames back together. */
export class PieceJoiner {
  private pieces: Buffer[] = [];
  private bytes = 0;
  private nextSerial = 0;

  constructor(private readonly maxBytes: number) {}

  /** The whole item, at its last piece. Pieces whose first was not seen are dropped. */
  add(frame: Frame, piece: Run, file: string): Run | undefined {
    if (!(frame.flags & REST)) this.reset();
    else if (frame.serial !== this.nextSerial) return this.reset();
    this.nextSerial = frame.serial + 1;
    this.bytes += piece.payload.length - 1;
    if (this.bytes > this.maxBytes) {
      this.reset();
      const { offset, firstLsn: lsn } = frame;
      throw new Damage("bad-content", { file, offset, lsn, lastLsn: lsn });
    }
    if (frame.flags & SPLIT) {
      this.pieces.push(Buffer.from(piece.payload.subarray(0, -1)));
      return undefined;
    }
    const payload = Buffer.concat([...this.pieces, piece.payload]);
    this.reset();
    return { ...piece, payload, lengths: undefined };
  }

  reset(): undefined {
    if (this.nextSerial === 0) return;
    this.pieces = [];
    this.bytes = this.nextSerial = 0;
  }
}
