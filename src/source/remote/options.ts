import { WalError } from "../../errors.ts";
import { KIB, MIB } from "../../limits.ts";
import { formatExactSize } from "../../units.ts";

/** How a URL is read. Sizes are in bytes. */
export interface RemoteOptions {
  /** The unit in which long reads are fetched and cached. The default is 8 MiB. */
  blockSize?: number;
  /** The most memory that cached blocks may take. The default is eight blocks. */
  cacheSize?: number;
  /** How much of a segment's start to fetch, in parallel, as soon as it is opened. */
  prewarm?: number;
  /** How long the server may stay silent before a request is tried again. The default is 15 s. */
  timeoutMs?: number;
}

const LEAST_BLOCK_BYTES = 4 * KIB;
const LARGEST_BLOCK_BYTES = 256 * MIB;
const LONGEST_TIMER_MS = 2 ** 31 - 1;

function check(holds: boolean, message: string): void {
  if (!holds) throw new WalError("invalid", message);
}

export function settleOptions(options: RemoteOptions): Required<RemoteOptions> {
  const { cacheSize: bound = Infinity, prewarm = 0, timeoutMs = 15_000 } = options;
  const fitting = Math.max(LEAST_BLOCK_BYTES, Math.floor(bound / 4));
  const { blockSize = Math.min(8 * MIB, fitting), cacheSize = 8 * blockSize } = options;
  check(
    Number.isInteger(blockSize) && blockSize >= LEAST_BLOCK_BYTES &&
      blockSize <= LARGEST_BLOCK_BYTES,
    "the block size must be between 4KiB and 256MiB",
  );
  check(
    cacheSize >= 2 * blockSize,
    `the remote cache must hold two blocks, which is ${formatExactSize(2 * blockSize)}`,
  );
  check(prewarm >= 0, "the size to pre-warm must be 0 or more");
  check(timeoutMs > 0, "the timeout must be more than 0");
  return { blockSize, cacheSize, prewarm, timeoutMs: Math.min(timeoutMs, LONGEST_TIMER_MS) };
}
