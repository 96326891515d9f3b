import { checkDataSize } from "../../limits.ts";
import {
  type Body,
  BodyEncoder,
  ITEM_OVERHEAD,
  labelBytes,
  type RunLabel,
} from "../format/body.ts";
import { ENTRIES, MAX_BODY_BYTES, REST, SPLIT } from "../format/frame.ts";
import type { JoinedItems } from "../format/joined_items.ts";

/** Packs items into bodies, and hands on each body when it is full. */
export class Packer {
  /** Bodies stop growing here, though one item alone may take the whole of a frame. */
  limit: number = MAX_BODY_BYTES;
  private readonly encoder = new BodyEncoder();
  private kind = ENTRIES;

  /** `emit` must be done with the body when it returns. */
  constructor(private readonly emit: (body: Body) => void) {}

  get isEmpty(): boolean {
    return this.encoder.length === 0;
  }

  /** Whether `bytes` more would still fit the open body. */
  hasRoom(bytes: number): boolean {
    return this.encoder.length + bytes <= this.limit;
  }

  /** The most of an item that one frame can hold. */
  static pieceBytes(label: RunLabel): number {
    return MAX_BODY_BYTES - labelBytes(label) - ITEM_OVERHEAD;
  }

  add(kind: number, label: RunLabel, item: Uint8Array): void {
    const overhead = ITEM_OVERHEAD + (this.encoder.continues(label) ? 0 : labelBytes(label));
    if (kind !== this.kind || !this.hasRoom(item.length + overhead)) {
      this.flush();
      this.kind = kind;
      const pieceBytes = Packer.pieceBytes(label);
      if (item.length > pieceBytes) {
        for (let at = 0; at < item.length; at += pieceBytes) {
          const flags = (at > 0 ? REST : 0) | (at + pieceBytes < item.length ? SPLIT : 0);
          this.addPiece(label, item.subarray(at, at + pieceBytes), flags);
        }
        return;
      }
    }
    this.encoder.add(label, item);
  }

  /** Gives one piece of an item a body of its own. */
  addPiece(label: RunLabel, piece: Uint8Array, flags: number): void {
    this.flush();
    this.encoder.add(label, piece);
    this.emit(this.encoder.take(this.kind, flags));
  }

  /** Adds an entry for each item of `input`, which ends in `delimiter`. Returns their number. */
  addDelimited(label: RunLabel, input: Buffer, delimiter: number): number {
    if (this.kind !== ENTRIES) this.flush();
    this.kind = ENTRIES;
    let total = 0;
    for (let at = 0; at < input.length;) {
      const added = this.encoder.addDelimited(label, input, at, delimiter, this.limit);
      total += added.count;
      at = added.end;
      if (at === input.length) break;
      if (this.isEmpty) {
        const stop = input.indexOf(delimiter, at);
        checkDataSize("an entry", stop - at);
        this.add(ENTRIES, label, input.subarray(at, stop));
        total++;
        at = stop + 1;
      } else this.flush();
    }
    return total;
  }

  /** Has the result of `add` for each of the entries, with one copy for each body. */
  addJoined(label: RunLabel, { bytes, lengths }: JoinedItems): void {
    for (let index = 0, at = 0; index < lengths.length;) {
      // This one opens a run or a body where that is needed, and is split if it is too long.
      this.add(ENTRIES, label, bytes.subarray(at, at + lengths[index]));
      at += lengths[index++] + 1;
      if (this.isEmpty) continue;
      const [first, start] = [index, at];
      let room = this.limit - this.encoder.length;
      while (index < lengths.length && (room -= lengths[index] + ITEM_OVERHEAD) >= 0) {
        at += lengths[index++] + 1;
      }
      this.encoder.addJoined(label, bytes.subarray(start, at), lengths.slice(first, index));
    }
  }

  flush(): void {
    if (!this.isEmpty) this.emit(this.take());
  }

  /** The open body, which is not handed on. */
  take(): Body {
    return this.encoder.take(this.kind, 0);
  }
}
