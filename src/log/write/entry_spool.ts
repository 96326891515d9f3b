import { checkDataSize } from "../../limits.ts";
import type { Body, RunLabel } from "../format/body.ts";
import { ENTRIES, MAX_FRAME_BYTES, REST, SPLIT } from "../format/frame.ts";
import type { Log } from "../log.ts";
import { Packer } from "./packer.ts";
import { Spool } from "./spool.ts";

/** A body's tag in the spool is its count times this, plus its flags. */
const TAG_SCALE = 16;

/** Entries packed into bodies ahead of the lock. They get their LSNs in `LogWriter.addSpooled`. */
export class EntrySpool {
  count = 0;
  bytes = 0;
  hasDelayed = false;
  private bodyCount = 0;
  private readonly spool: Spool;
  private readonly packer = new Packer((body) => this.keep(body));
  /** Of an entry that comes in chunks: the piece being filled, and the entry's length so far. */
  private piece: Buffer | undefined;
  private pieceLength = 0;
  private entryLength = 0;

  constructor(log: Log) {
    this.spool = new Spool(log);
  }

  private keep(body: Body): void {
    this.spool.append(body.bytes, body.count * TAG_SCALE + body.flags);
    this.bytes += body.bytes.length;
    this.bodyCount++;
  }

  add(label: RunLabel, data: Uint8Array): void {
    checkDataSize("an entry", data.length);
    this.hasDelayed ||= label.dueUs !== undefined;
    this.packer.add(ENTRIES, label, data);
    this.count++;
  }

  /** Adds an entry for each item of `input`, which ends in `delimiter`. */
  addDelimited(label: RunLabel, input: Buffer, delimiter: number): void {
    this.hasDelayed ||= label.dueUs !== undefined;
    this.count += this.packer.addDelimited(label, input, delimiter);
  }

  /** Adds to an entry that `endChunks` ends. Every chunk must come with the same label. */
  addChunk(label: RunLabel, chunk: Uint8Array): void {
    checkDataSize("an entry", this.entryLength + chunk.length);
    const piece = this.piece ??= Buffer.allocUnsafe(Packer.pieceBytes(label));
    for (let at = 0; at < chunk.length;) {
      if (this.pieceLength === piece.length) this.endPiece(label, SPLIT);
      const part = chunk.subarray(at, at += piece.length - this.pieceLength);
      piece.set(part, this.pieceLength);
      this.pieceLength += part.length;
      this.entryLength += part.length;
    }
  }

  endChunks(label: RunLabel): void {
    this.hasDelayed ||= label.dueUs !== undefined;
    this.endPiece(label, 0);
    this.piece = undefined;
    this.entryLength = 0;
    this.count++;
  }

  private endPiece(label: RunLabel, flags: number): void {
    const piece = this.piece?.subarray(0, this.pieceLength) ?? Buffer.alloc(0);
    this.packer.addPiece(label, piece, this.entryLength > piece.length ? flags | REST : flags);
    this.pieceLength = 0;
  }

  /** Ends the open body, and returns the number of bodies. */
  finish(): number {
    this.packer.flush();
    return this.bodyCount;
  }

  *bodies(): Generator<Body> {
    for (const { tag, bytes } of this.spool.blocks(Buffer.allocUnsafe(MAX_FRAME_BYTES))) {
      const count = Math.floor(tag / TAG_SCALE);
      yield { kind: ENTRIES, flags: tag % TAG_SCALE, count, entries: count, bytes };
    }
  }

  close(): void {
    this.spool.close();
  }
}
