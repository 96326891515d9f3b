// Every format, in the order in which they are tried: those with the surest signs come first.
import { etcd } from "./etcd/mod.ts";
import type { LogFormat } from "./format.ts";
import { leveldb } from "./leveldb/mod.ts";
import { postgresql } from "./postgresql/mod.ts";
import { prometheus } from "./prometheus/mod.ts";
import { redis } from "./redis/mod.ts";
import { sentinel } from "./sentinel/mod.ts";
import { sqlite } from "./sqlite/mod.ts";
import { waly } from "./waly/mod.ts";

export const FORMATS = {
  sqlite,
  postgresql,
  etcd,
  leveldb,
  prometheus,
  redis,
  sentinel,
  waly,
} satisfies Record<string, LogFormat>;

/** `leveldb` also stands for RocksDB, and `redis` for Valkey. */
export type ForeignFormat = keyof typeof FORMATS;
