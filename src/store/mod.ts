// The public classes and functions, which `src/mod.ts` exports.
export type { LsnRange } from "./admission.ts";
export type { AppendStreamOptions, AppendStreamReport } from "./append_stream.ts";
export { type AppendOptions, Batch, EntryWriter } from "./appends.ts";
export type { Application } from "./application.ts";
export { type BlockInfo, Blocks } from "./blocks.ts";
export { type ConsumeOptions, Cursors } from "./cursor_api.ts";
export { Delivery } from "./delivery.ts";
export type { Entry, EntryFilter, FollowOptions, ReadOptions } from "./entries.ts";
export type { ChunkSource } from "./item_reader.ts";
export { LogReader, openLog, type OpenLogOptions } from "./log_reader.ts";
export type { StoreOptions } from "./options.ts";
export type { EntryFormat, ReplayFollowingOptions, ReplayOptions } from "./replay.ts";
export { Snapshot } from "./snapshot.ts";
export { Store, type StoreStats } from "./store.ts";
export { Table } from "./table.ts";
export { verify } from "./tools.ts";
export { Transaction } from "./transaction.ts";
export type { CheckpointOptions, Destination, DiscardOptions } from "./upkeep_calls.ts";
