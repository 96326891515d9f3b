import { etcd } from "./etcd.ts";
import { leveldb, rocksdb } from "./leveldb.ts";
import { postgresql } from "./postgresql.ts";
import { prometheus } from "./prometheus.ts";
import { redis } from "./redis.ts";
import { sqlite } from "./sqlite.ts";

export const SYSTEMS = [sqlite, leveldb, rocksdb, redis, prometheus, etcd, postgresql];
