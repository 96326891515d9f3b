/// <reference types="node" preserve="true" />
/**
 * A crash-safe log, queue and key-value store in a directory. Start at {@link Store}.
 *
 * ```ts
 * import { Store } from "walctl";
 *
 * await using store = await Store.open("orders");
 * const lsn = await store.append("order 1 paid");
 * console.log(store.read(lsn)?.data.toString());
 * ```
 *
 * @module
 */

// Opening a store
export { type Application, Store, type StoreOptions, type StoreStats } from "./store/mod.ts";
export type { PathOptions } from "./engine/mod.ts";
export {
  formatSetting,
  listSettings,
  type OperationContext,
  parseSetting,
  type SettingInfo,
  type Settings,
  type SyncSchedule,
} from "./log/mod.ts";
export { checkName, MAX_DATA_BYTES } from "./limits.ts";
export { type ErrorKind, WalError } from "./errors.ts";

// Entries
export {
  type AppendOptions,
  type AppendStreamOptions,
  type AppendStreamReport,
  type Batch,
  type ChunkSource,
  type Entry,
  type EntryFilter,
  type EntryFormat,
  type EntryWriter,
  type FollowOptions,
  type LogReader,
  type LsnRange,
  openLog,
  type OpenLogOptions,
  type ReadOptions,
  type ReplayFollowingOptions,
  type ReplayOptions,
} from "./store/mod.ts";
export type { EntryOptions, Gap } from "./log/mod.ts";

// Tables, blocks and transactions
export type { BlockInfo, Blocks, Snapshot, Table, Transaction } from "./store/mod.ts";
export {
  type Bytes,
  checkRow,
  type CommitResult,
  type DeleteOptions,
  type DeleteRangeOptions,
  describeRow,
  type FlushReport,
  type IncrementOptions,
  isBlockReference,
  type KeyBounds,
  type PageReport,
  type PutOptions,
  type Row,
  type ScanOptions,
  type TableStats,
  type TableSummary,
} from "./tables/mod.ts";
export type { VacuumOptions, VacuumReport } from "./tables/mod_vacuum.ts";
export type { ApplyOptions, ApplyReport, ApplySource } from "./exchange/mod_apply.ts";
export { writeRows } from "./exchange/mod_json.ts";

// Cursors and jobs
export type { ConsumeOptions, Cursors, Delivery, Jobs } from "./store/mod.ts";
export type { Attempt, Consumed, ConsumeFailure, CursorInfo, JobInfo } from "./queue/mod.ts";
export type { JobState } from "./engine/mod_upkeep.ts";

// Upkeep
export type { CheckpointReport, SegmentInfo } from "./engine/mod_upkeep.ts";
export type { CheckpointOptions, DiscardOptions } from "./store/mod.ts";
export type { EraseReport, Lack, TrimReport, TruncateReport } from "./rewrite/mod.ts";

// Keys
export { type CipherName, CIPHERS, type Secret, type WrappedKey } from "./crypto/mod.ts";
export { generateKey, parseKey, parsePassphrase } from "./crypto/mod.ts";
export {
  type ConvertOptions,
  type ConvertReport,
  decrypt,
  encrypt,
  type EncryptOptions,
  rekey,
  type RekeyOptions,
} from "./rewrite/mod.ts";

// Backups and archives
export type { Destination } from "./store/mod.ts";
export {
  type ArchiveDestination,
  type ArchiveReport,
  backup,
  type BackupOptions,
  type BackupReport,
  restore,
  type RestoreOptions,
  type RestoreReport,
} from "./backup/mod.ts";
export type { RemoteOptions } from "./source/mod.ts";

// Import and export
export type { ExportOptions, ImportOptions, ImportReport } from "./exchange/mod.ts";
export { EXCHANGE_FORMATS, type ExchangeFormat } from "./exchange/mod_names.ts";

// Inspecting and verifying
export { verify } from "./store/mod.ts";
export {
  type CellDescription,
  type CursorMetrics,
  type ImageDescription,
  inspect,
  type Inspected,
  inspectFrames,
  type Inspection,
  inspectMap,
  inspectMetrics,
  inspectPage,
  inspectRecords,
  inspectTimeline,
  type ListedDamage,
  type ListedFrame,
  type ListedRecord,
  type Listing,
  type ListOptions,
  type LogInspection,
  type MapInspection,
  type Metrics,
  type PageFileInspection,
  type PageInspection,
  type Problem,
  type RecordDescription,
  type SegmentMap,
  type SegmentSummary,
  type SliceKind,
  type Timeline,
  type Verification,
  type VerifyOptions,
} from "./inspect/mod.ts";
export type { NamedKey } from "./tables/mod.ts";
export type { Operation } from "./engine/mod_upkeep.ts";
export type { SourceOptions } from "./source/mod.ts";

// Repair
export {
  type Doubt,
  type LostLsns,
  type LostRows,
  repair,
  type RepairAction,
  type RepairOptions,
  type RepairPlan,
  type RepairReport,
  type RepairSummary,
  summarizeRepair,
} from "./repair/mod.ts";

// Disks
export type { Disk, DiskFile, DiskLock, DiskStat, OpenMode } from "./io/mod.ts";
export { type DiskCall, type DiskFault, type DiskHook, MemoryDisk } from "./io/mod_memory.ts";
