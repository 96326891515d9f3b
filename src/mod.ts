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
export { Store, type StoreStats } from "./store/store.ts";
export type { StoreOptions } from "./store/options.ts";
export type { Settings, SyncSchedule } from "./log/format/settings.ts";
export type { OperationContext } from "./log/write/access.ts";
export type { CipherName, Secret } from "./crypto/sealer.ts";
export { type ErrorKind, WalError } from "./errors.ts";

export type { AppendOptions, Batch, EntryWriter, LsnRange } from "./store/appends.ts";
export type { EntryOptions } from "./log/format/label.ts";
export type { Entry, EntryFilter, FollowOptions, ReadOptions } from "./store/entries.ts";
export type { Gap } from "./log/read/reader.ts";

export type { Table } from "./store/table.ts";
export type { Blocks } from "./store/blocks.ts";
export type { Snapshot } from "./store/snapshot.ts";
export type { Transaction } from "./store/transaction.ts";
export type { Row } from "./tables/tree/row.ts";
export type { Bytes, KeyBounds } from "./tables/tree/keys.ts";
export type { PutOptions } from "./tables/transaction/put_options.ts";
export type { ScanOptions, TableSummary } from "./tables/table_snapshot.ts";
export type { CommitResult } from "./tables/transaction/table_transaction.ts";
export type { FlushReport, PageReport, TableStats } from "./tables/tables.ts";

export type { ConsumeOptions, Cursors } from "./store/cursor_api.ts";
export type { Consumed, ConsumeFailure } from "./queue/consume.ts";
export type { CursorInfo } from "./queue/cursor_list.ts";

export type { Application } from "./store/application.ts";
export type { CheckpointReport } from "./engine/checkpoint.ts";
export type { SegmentInfo } from "./engine/retention/holds.ts";
export type { TrimReport } from "./rewrite/trim.ts";
export type { TruncateReport } from "./rewrite/truncate.ts";
export type { EraseReport } from "./rewrite/erase.ts";
export type { Lack } from "./rewrite/system_history.ts";

export { backup, decrypt, encrypt, rekey, repair, restore, verify } from "./store/tools.ts";
export type {
  ConvertOptions,
  ConvertReport,
  EncryptOptions,
  RekeyOptions,
} from "./rewrite/convert.ts";
export type { BackupOptions, BackupReport } from "./backup/backup.ts";
export type { RestoreOptions, RestoreReport } from "./backup/restore/restore.ts";
export type { ArchiveReport } from "./backup/archive/archive.ts";
export type { ArchiveDestination } from "./backup/archive/shelf.ts";
export type { RemoteOptions } from "./source/remote/options.ts";

export type {
  Doubt,
  LostLsns,
  LostRows,
  Problem,
  RepairAction,
  RepairOptions,
  RepairPlan,
  RepairReport,
  Verification,
  VerifyOptions,
} from "./repair/public.ts";

export type { Disk, DiskFile, DiskLock, DiskStat, OpenMode } from "./io/disk.ts";
export {
  type DiskCall,
  type DiskFault,
  type DiskHook,
  MemoryDisk,
} from "./io/memory/memory_disk.ts";
