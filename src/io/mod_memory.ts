// A `Disk` in memory, which can lose unsynced writes and fail on request. The simulator runs on it.
export { type DiskCall, type DiskFault, type DiskHook, MemoryDisk } from "./memory/memory_disk.ts";
