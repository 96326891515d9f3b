// The staging (double-write) file: the pages of one flush, kept until they are safe in place.
//
//     slot 0        the header that the flush leads to, marked as in progress; written last
//     slots 1 to n  page images, as stored; a slot is 4096 bytes
//     directory     for each slot in order: u32 page id, u32 the page's checksum
//
// The header has n and the directory's checksum, so a file that mixes two flushes is never whole.
import { crc32, type DiskFile } from "../io/mod.ts";
import { setU32, u32 } from "./fields.ts";
import { decodeHeader, encodeHeader, type PageHeader } from "./header.ts";
import { ID_AT, PAGE_BYTES, RUN_PAGES, storedPageFault } from "./page.ts";

const DIRECTORY_ENTRY_BYTES = 8;

/** Writes `pages` at the places that `placeOf` gives, with one call for each run of neighbours. */
export function writeRuns(file: DiskFile, pages: Buffer, placeOf: (page: Buffer) => number): void {
  let start = 0;
  let first = -1;
  for (let at = 0; at <= pages.length; at += PAGE_BYTES) {
    const place = at < pages.length ? placeOf(pages.subarray(at, at + PAGE_BYTES)) : -1;
    if (first >= 0 && place === first + (at - start) / PAGE_BYTES) continue;
    if (first >= 0) file.write(pages.subarray(start, at), first * PAGE_BYTES);
    start = at;
    first = place;
  }
}

export class Staging {
  private readonly slots = new Map<number, number>();
  /** Page id and checksum by turns, in slot order. */
  private readonly directory: number[] = [];

  constructor(readonly file: DiskFile) {}

  /** The staged pages that `header` speaks of, or undefined if the file does not list them. */
  static load(file: DiskFile, header: PageHeader): Staging | undefined {
    const { count, checksum } = header.staged!;
    const start = (count + 1) * PAGE_BYTES;
    if (file.size() < start + count * DIRECTORY_ENTRY_BYTES) return;
    const bytes = Buffer.alloc(count * DIRECTORY_ENTRY_BYTES);
    file.read(bytes, start);
    if (crc32(bytes) !== checksum) return;
    const staging = new Staging(file);
    for (let at = 0; at < bytes.length; at += DIRECTORY_ENTRY_BYTES) {
      const id = u32(bytes, at);
      if (id === 0 || id >= header.pageCount || staging.has(id)) return;
      staging.note(id, u32(bytes, at + 4));
    }
    return staging;
  }

  /** The file's own header, if every page that it lists is there and sound. */
  static wholeHeader(file: DiskFile): PageHeader | undefined {
    const page = Buffer.alloc(PAGE_BYTES);
    file.read(page, 0);
    const header = decodeHeader(page, file.path);
    const staging = header?.staged && Staging.load(file, header);
    if (!staging) return;
    return [...staging.slots.keys()].every((id) => staging.read(id, page)) ? header : undefined;
  }

  get count(): number {
    return this.slots.size;
  }

  get ids(): Iterable<number> {
    return this.slots.keys();
  }

  has(id: number): boolean {
    return this.slots.has(id);
  }

  /** Reads a staged page, and says whether it is the one that was written. */
  read(id: number, page: Buffer): boolean {
    const slot = this.slots.get(id)!;
    return this.file.read(page, slot * PAGE_BYTES) === PAGE_BYTES && this.holds(slot, page);
  }

  write(pages: Buffer): void {
    writeRuns(this.file, pages, (page) => this.note(u32(page, ID_AT), u32(page, 0)));
  }

  /** Completes the file. Returns the header with the mark that points here. */
  finish(header: PageHeader): PageHeader {
    const bytes = Buffer.allocUnsafe(this.count * DIRECTORY_ENTRY_BYTES);
    this.directory.forEach((word, index) => setU32(bytes, index * 4, word));
    const marked = { ...header, staged: { count: this.count, checksum: crc32(bytes) } };
    if (this.count > 0) this.file.write(bytes, (this.count + 1) * PAGE_BYTES);
    this.file.write(encodeHeader(marked), 0);
    return marked;
  }

  /** Writes the staged pages into place. Returns the ids of those that were not sound. */
  copyTo(target: DiskFile): number[] {
    const unsound: number[] = [];
    const buffer = Buffer.allocUnsafe(Math.min(this.count, RUN_PAGES) * PAGE_BYTES);
    for (let slot = 1; slot <= this.count;) {
      const run = buffer.subarray(0, Math.min(RUN_PAGES, this.count + 1 - slot) * PAGE_BYTES);
      run.fill(0, this.file.read(run, slot * PAGE_BYTES));
      writeRuns(target, run, (page) => {
        const id = this.directory[2 * slot - 2];
        if (this.holds(slot++, page)) return id;
        unsound.push(id);
        return -1;
      });
    }
    return unsound;
  }

  /** Whether `page` is the image that was staged for `id`. */
  matches(id: number, page: Buffer): boolean {
    return this.holds(this.slots.get(id)!, page);
  }

  private holds(slot: number, page: Buffer): boolean {
    return u32(page, 0) === this.directory[2 * slot - 1] &&
      storedPageFault(page, this.directory[2 * slot - 2]) === undefined;
  }

  private note(id: number, checksum: number): number {
    const slot = this.slots.get(id) ?? this.slots.size + 1;
    this.slots.set(id, slot);
    this.directory[2 * slot - 2] = id;
    this.directory[2 * slot - 1] = checksum;
    return slot;
  }
}
