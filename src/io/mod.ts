// All that walctl asks of the outside world: files, locks, the clock and randomness, behind the
// `Disk` interface, and all that differs between the runtimes. Nothing here knows what a log is.
export { systemError } from "../errors.ts";
export { crc32 } from "./checksum.ts";
export { monotonicMs } from "./clock.ts";
export {
  type Disk,
  type DiskFile,
  type DiskLock,
  type DiskStat,
  type OpenMode,
  RECENT_MS,
} from "./disk.ts";
export {
  closing,
  copyRange,
  listIfPresent,
  makeDirectories,
  nameOf,
  openIfPresent,
  openOrCreate,
  parentOf,
  randomU32,
  readSmallFile,
  syncAncestors,
  writeNewFile,
} from "./files.ts";
export { CRC32C_POLYNOMIAL, findFlippedBit, mistakenOnceIn } from "./flipped_bit.ts";
export { freeBuffer } from "./free_buffer.ts";
export { collectGarbage, noteBulkWork } from "./garbage.ts";
export { getI64, getU64, set64, viewOf } from "./integers.ts";
export { LastingLock } from "./lasting_lock.ts";
export { writeAll } from "./process/descriptor_write.ts";
export {
  addressOf,
  fcntl,
  IS_BUN,
  poll,
  posixSpawn,
  sigaction,
  signal,
  waitpid,
} from "./real/libc.ts";
export { localClockAt, timeOfLocalClock } from "./real/local_time.ts";
export { isLockedByAnother } from "./real/lock_probe.ts";
export { createSecretFile, realDisk } from "./real/real_disk.ts";
export { afterLock, blockForLock, type LockWait } from "./waiting.ts";
