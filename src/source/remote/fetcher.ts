// Decides what to fetch. A seek reads a header, an index and a zone or two, and is served in small
// blocks; once reads have run on for a while they are a scan, served in full blocks with read-ahead.
import { hasCode } from "../../errors.ts";
import { KIB, MIB } from "../../limits.ts";
import { type Address, addressOf } from "./address.ts";
import { BlockCache } from "./block_cache.ts";
import { HttpFile } from "./http_file.ts";
import type { RemoteOptions } from "./options.ts";

const SEEK_BLOCK_BYTES = 64 * KIB;
/** More than the zone or two of the index that a seek has to read. */
const SCAN_AFTER_BYTES = 3 * MIB;
const BLOCKS_AHEAD = 3;
/** A segment and its index. */
const CONNECTIONS_KEPT = 2;

interface OpenFile {
  http: HttpFile;
  size: number;
  /** Where the last read ended, and how much has been read in a row up to there. */
  next: number;
  runBytes: number;
}

export class Fetcher {
  private readonly seeks: BlockCache;
  private readonly scans: BlockCache;
  private readonly aheadBytes: number;
  private readonly files = new Map<string, OpenFile>();
  private recent: HttpFile[] = [];
  private opened = 0;

  constructor(private readonly base: Address, private readonly options: Required<RemoteOptions>) {
    const { blockSize, cacheSize } = options;
    const seekBlock = Math.min(SEEK_BLOCK_BYTES, blockSize);
    const seekBytes = Math.max(seekBlock, Math.floor(cacheSize / 8));
    this.seeks = new BlockCache(seekBlock, seekBytes);
    this.scans = new BlockCache(blockSize, cacheSize - seekBytes);
    const spare = Math.floor((cacheSize - seekBytes) / blockSize) - 2;
    this.aheadBytes = Math.min(BLOCKS_AHEAD, spare) * blockSize;
  }

  /** The size of the file. It comes with the first block, as a signed link allows only GET. */
  async open(path: string): Promise<number> {
    const known = this.files.get(path);
    if (known) return known.size;
    const { timeoutMs, prewarm } = this.options;
    const http = new HttpFile(addressOf(path, this.base), timeoutMs, String(this.opened++));
    this.use(http);
    await this.seeks.read(http, 0, 1);
    const size = await http.size();
    this.files.set(path, { http, size, next: 0, runBytes: 0 });
    if (size > this.seeks.blockBytes) void this.scans.prewarm(http, Math.min(prewarm, size));
    return size;
  }

  async read(path: string, offset: number, length: number): Promise<Buffer> {
    const file = this.files.get(path)!;
    const { http, size } = file;
    length = Math.max(0, Math.min(length, size - offset));
    file.runBytes = offset === file.next ? file.runBytes + length : length;
    file.next = offset + length;
    this.use(http);
    const isScan = file.runBytes > SCAN_AFTER_BYTES;
    const isFirstBlock = file.next <= this.seeks.blockBytes && this.seeks.has(http, 0);
    const isLarge = !isFirstBlock && (isScan || http.ignoresRanges || this.scans.has(http, offset));
    const bytes = (isLarge ? this.scans : this.seeks).read(http, offset, length);
    // Read-ahead grows with the scan, so a short one wastes little.
    const ahead = Math.min(
      this.aheadBytes,
      2 * (file.runBytes - SCAN_AFTER_BYTES),
      size - file.next,
    );
    if (isScan) void this.scans.prewarm(http, ahead, file.next);
    try {
      return await bytes;
    } catch (error) {
      // Whoever opens it again gets the new version, and none of the old one's blocks.
      if (hasCode(error, "ESTALE")) this.files.delete(path);
      throw error;
    }
  }

  private use(http: HttpFile): void {
    if (this.recent[0] === http) return;
    this.recent = [http, ...this.recent.filter((other) => other !== http)];
    for (const old of this.recent.splice(CONNECTIONS_KEPT)) old.release();
  }
}
