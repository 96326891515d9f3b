// A file of the in-memory disk: what readers see, what the platter holds, and the unsynced
// changes between the two, from which a power cut picks.
import type { SeededRandom } from "./seeded_random.ts";

const SECTOR_BYTES = 512;
/** Past this many unsynced changes, a rewrite of the same bytes replaces the one before it. */
const HISTORY_LIMIT = 64;

/** Growable bytes that are copied on write, so that forking a disk costs little. */
class Content {
  size = 0;
  /** Zero beyond `size`. */
  #bytes = new Uint8Array(0);
  #shared = false;

  copy(): Content {
    const copy = new Content();
    copy.size = this.size;
    copy.#bytes = this.#bytes;
    copy.#shared = this.#shared = true;
    return copy;
  }

  read(into: Uint8Array, position: number): number {
    const end = Math.min(this.size, position + into.length);
    if (end <= position) return 0;
    into.set(this.#bytes.subarray(position, end));
    return end - position;
  }

  /** The bytes of `[start, end)`, to be changed. The content grows to hold them. */
  edit(start: number, end: number): Uint8Array {
    if (this.#shared || end > this.#bytes.length) {
      const grown = new Uint8Array(end > this.size ? Math.max(end, this.size * 2) : this.size);
      grown.set(this.#bytes.subarray(0, this.size));
      this.#bytes = grown;
      this.#shared = false;
    }
    this.size = Math.max(this.size, end);
    return this.#bytes.subarray(start, end);
  }

  write(bytes: Uint8Array, position: number): void {
    this.edit(position, position + bytes.length).set(bytes);
  }

  resize(size: number): void {
    if (size > this.size) this.edit(size, size);
    else if (size < this.size) this.edit(size, this.size).fill(0);
    this.size = size;
  }
}

interface Change {
  /** The file's size after the change. */
  size: number;
  position: number;
  /** Absent for a truncation, and for a write that a failed sync threw away. */
  bytes?: Uint8Array;
}

/** What a power cut did to a sector: how many of the changes reached it, or how it was spoilt. */
type Fate = number | "zeroed" | "garbled";

export class MemoryFile {
  /** Names and open handles. The space is free once there are none. */
  references = 0;
  /** The end of the furthest write. Growing a file by `truncate` takes no room until it is used. */
  usedBytes = 0;
  #visible = new Content();
  #durable = new Content();
  #unsynced: Change[] = [];

  get size(): number {
    return this.#visible.size;
  }

  read(into: Uint8Array, position: number): number {
    return this.#visible.read(into, position);
  }

  write(bytes: Uint8Array, position: number): void {
    if (bytes.length === 0) return;
    this.#visible.write(bytes, position);
    this.usedBytes = Math.max(this.usedBytes, position + bytes.length);
    const last = this.#unsynced.length > HISTORY_LIMIT ? this.#unsynced.at(-1) : undefined;
    if (last?.position === position && last.bytes?.length === bytes.length) last.bytes.set(bytes);
    else this.#unsynced.push({ size: this.size, position, bytes: new Uint8Array(bytes) });
  }

  truncate(size: number): void {
    this.#visible.resize(size);
    this.usedBytes = Math.min(this.usedBytes, size);
    this.#unsynced.push({ size, position: size });
  }

  sync(): void {
    for (const { size, position, bytes } of this.#unsynced) {
      this.#durable.resize(size);
      if (bytes) this.#durable.write(bytes, position);
    }
    this.#unsynced = [];
  }

  /**
   * As Linux does: the pages are marked clean, so no later sync writes them. Some sectors may have
   * been written before the failure.
   */
  failSync(random: SeededRandom): void {
    const writtenPercent = [0, 0, 50, 100][random.below(4)];
    const written = new Map<number, boolean>();
    this.#unsynced = this.#unsynced.flatMap(({ size, position, bytes }) => {
      const left: Change[] = [{ size, position }];
      for (const [sector, start, stop] of sectorsOf(position, position + (bytes?.length ?? 0))) {
        if (!written.has(sector)) written.set(sector, random.below(100) < writtenPercent);
        if (!written.get(sector)) continue;
        left.push({
          size,
          position: start,
          bytes: bytes!.subarray(start - position, stop - position),
        });
      }
      return left;
    });
  }

  flipBit(offset: number, bit: number): void {
    for (const content of [this.#visible, this.#durable]) {
      if (offset < content.size) content.edit(offset, offset + 1)[0] ^= 1 << bit;
    }
  }

  /** A copy with all that is visible made durable. */
  clone(): MemoryFile {
    return this.#holding(this.#visible.copy());
  }

  /** A copy as a power cut might leave it. */
  crash(random: SeededRandom): MemoryFile {
    const content = this.#durable.copy();
    const changes = this.#unsynced;
    if (changes.length === 0) return this.#holding(content);
    // The size is one that the file has had, whatever becomes of the data.
    const sizesKept = random.below(2) === 0 ? changes.length : random.below(changes.length + 1);
    const fateOf = sectorFates(random, changes.length);
    changes.forEach(({ size, position, bytes }, index) => {
      if (index < sizesKept) content.resize(size);
      if (!bytes) return;
      const end = Math.min(position + bytes.length, content.size);
      for (const [sector, start, stop] of sectorsOf(position, end)) {
        const fate = fateOf(sector);
        if (fate === "zeroed") content.edit(start, stop).fill(0);
        else if (fate === "garbled") random.fill(content.edit(start, stop));
        else if (index < fate) {
          content.write(bytes.subarray(start - position, stop - position), start);
        }
      }
    });
    return this.#holding(content);
  }

  #holding(content: Content): MemoryFile {
    const file = new MemoryFile();
    file.#visible = content;
    file.#durable = content.copy();
    file.usedBytes = Math.min(this.usedBytes, content.size);
    return file;
  }
}

function* sectorsOf(start: number, end: number): Generator<[number, start: number, stop: number]> {
  while (start < end) {
    const sector = Math.floor(start / SECTOR_BYTES);
    yield [sector, start, start = Math.min(end, (sector + 1) * SECTOR_BYTES)];
  }
}

/**
 * Draws each sector's fate once. The odds vary from file to file: at fixed odds a long write would
 * never survive whole, nor with a single hole, and those are the cases that fool a recovery.
 */
function sectorFates(random: SeededRandom, changeCount: number): (sector: number) => Fate {
  const keptPercent = [100, 100, 95, 80, 50, 20, 0, 0][random.below(8)];
  const onlyDrops = random.below(3) === 0;
  const fates = new Map<number, Fate>();
  const draw = (): Fate => {
    if (random.below(100) < keptPercent) return changeCount;
    if (onlyDrops) return 0;
    return ([0, random.below(changeCount), "zeroed", "garbled"] as const)[random.below(4)];
  };
  return (sector) => {
    if (!fates.has(sector)) fates.set(sector, draw());
    return fates.get(sector)!;
  };
}
