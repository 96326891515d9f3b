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
export { Store, type StoreStats } from "./store/mod.ts";
export type { PathOptions } from "./engine/mod.ts";
export type { StoreOptions } from "./store/mod.ts";
export type { Settings, SyncSchedule } from "./log/mod.ts";
export type { OperationContext } from "./log/mod.ts";
export type { CipherName, Secret, WrappedKey } from "./crypto/mod.ts";
export { CIPHERS } from "./crypto/mod.ts";
export { generateKey, parseKey, parsePassphrase } from "./crypto/mod.ts";
export { checkName } from "./limits.ts";
export { type ErrorKind, WalError } from "./errors.ts";

export type { AppendOptions, Batch, EntryWriter, LsnRange } from "./store/mod.ts";
export type { EntryOptions } from "./log/mod.ts";
export type { Entry, EntryFilter, FollowOptions, ReadOptions } from "./store/mod.ts";
export type { AppendStreamOptions, AppendStreamReport, ChunkSource } from "./store/mod.ts";
export type { EntryFormat, ReplayFollowingOptions, ReplayOptions } from "./store/mod.ts";
export { type LogReader, openLog, type OpenLogOptions } from "./store/mod.ts";
export { formatSetting, listSettings, parseSetting, type SettingInfo } from "./log/mod.ts";
export { MAX_DATA_BYTES } from "./limits.ts";
export type { Gap } from "./log/mod.ts";

export type { Table } from "./store/mod.ts";
export type { Blocks } from "./store/mod.ts";
export type { Snapshot } from "./store/mod.ts";
export type { Transaction } from "./store/mod.ts";
export type { Row } from "./tables/mod.ts";
export type { Bytes, KeyBounds } from "./tables/mod.ts";
export type { PutOptions } from "./tables/mod.ts";
export type { ScanOptions, TableSummary } from "./tables/mod.ts";
export type { CommitResult } from "./tables/mod.ts";
export type { FlushReport, PageReport, TableStats } from "./tables/mod.ts";

export { checkRow, describeRow, isBlockReference } from "./tables/mod.ts";
export type { DeleteOptions, DeleteRangeOptions, IncrementOptions } from "./tables/mod.ts";
export type { VacuumOptions, VacuumReport } from "./tables/mod_vacuum.ts";
export type { BlockInfo } from "./store/mod.ts";
export type { ApplyOptions, ApplyReport, ApplySource } from "./exchange/mod_apply.ts";
export { writeRows } from "./exchange/mod_json.ts";
export type { ConsumeOptions, Cursors } from "./store/mod.ts";
export type { Delivery } from "./store/mod.ts";
export type { Consumed, ConsumeFailure } from "./queue/mod.ts";
export type { CursorInfo } from "./queue/mod.ts";

export type { Jobs } from "./store/mod.ts";
export type { JobInfo } from "./queue/mod.ts";
export type { Attempt } from "./queue/mod.ts";
export type { JobState } from "./engine/mod_upkeep.ts";

export type { Application } from "./store/mod.ts";
export type { CheckpointReport } from "./engine/mod_upkeep.ts";
export type { CheckpointOptions, Destination, DiscardOptions } from "./store/mod.ts";
export type { SegmentInfo } from "./engine/mod_upkeep.ts";
export type { TrimReport } from "./rewrite/mod.ts";
export type { TruncateReport } from "./rewrite/mod.ts";
export type { EraseReport } from "./rewrite/mod.ts";
export type { Lack } from "./rewrite/mod.ts";

export { verify } from "./store/mod.ts";
export { repair } from "./repair/mod.ts";
export { backup, restore } from "./backup/mod.ts";
export { decrypt, encrypt, rekey } from "./rewrite/mod.ts";
export type { ConvertOptions, ConvertReport, EncryptOptions, RekeyOptions } from "./rewrite/mod.ts";
export type { BackupOptions, BackupReport } from "./backup/mod.ts";
export type { RestoreOptions, RestoreReport } from "./backup/mod.ts";
export type { ArchiveReport } from "./backup/mod.ts";
export type { ArchiveDestination } from "./backup/mod.ts";
export type { RemoteOptions } from "./source/mod.ts";

export type {
  Doubt,
  LostLsns,
  LostRows,
  RepairAction,
  RepairOptions,
  RepairPlan,
  RepairReport,
} from "./repair/mod.ts";
export type { Problem } from "./inspect/mod.ts";
export type { Verification, VerifyOptions } from "./inspect/mod.ts";

export { type RepairSummary, summarizeRepair } from "./repair/mod.ts";

export type { ExportOptions, ImportOptions, ImportReport } from "./exchange/mod.ts";
export { EXCHANGE_FORMATS, type ExchangeFormat } from "./exchange/mod_names.ts";

export { inspect, inspectMap, inspectPage } from "./inspect/mod.ts";
export { inspectFrames, inspectRecords, type ListOptions } from "./inspect/mod.ts";
export type {
  Inspected,
  Inspection,
  ListedDamage,
  ListedFrame,
  ListedRecord,
  Listing,
  LogInspection,
  MapInspection,
  PageFileInspection,
  PageInspection,
} from "./inspect/mod.ts";
export type { SegmentMap, SliceKind } from "./inspect/mod.ts";
export type { SegmentSummary } from "./inspect/mod.ts";
export type { CellDescription, ImageDescription, RecordDescription } from "./inspect/mod.ts";
export type { NamedKey } from "./tables/mod.ts";
export type { Operation } from "./engine/mod_upkeep.ts";
export type { SourceOptions } from "./source/mod.ts";

export type { Disk, DiskFile, DiskLock, DiskStat, OpenMode } from "./io/mod.ts";
export { type DiskCall, type DiskFault, type DiskHook, MemoryDisk } from "./io/mod_memory.ts";
