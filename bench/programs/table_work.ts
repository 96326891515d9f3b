// One timed piece of table work, on walctl or on bun:sqlite: bun table_work.ts SIDE WORK PATH.
// It prints the milliseconds, from before the open to after the close, and a sum for the check.
import { Store } from "../../src/mod.ts";
import { keyOf, PUTS, READS, ROWS, rowToRead, valueOf } from "./table_rows.ts";

const CACHE_BYTES = 32 * 1024 * 1024;

/** Each gives the number of rows written, or the sum of the first bytes of the values read. */
type Works = Record<string, (path: string) => number | Promise<number>>;

const walctl: Works = {
  async load(path) {
    await using store = await Store.open(path, { cacheSize: CACHE_BYTES });
    await store.transaction((transaction) => {
      for (let row = 0; row < ROWS; row++) transaction.put("t", keyOf(row), valueOf(row));
    });
    return store.table("t").count();
  },
  async read(path) {
    await using store = await Store.open(path, { cacheSize: CACHE_BYTES });
    const table = store.table("t");
    let sum = 0;
    for (let read = 0; read < READS; read++) sum += table.get(keyOf(rowToRead(read)))![0];
    return sum;
  },
  async scan(path) {
    await using store = await Store.open(path, { cacheSize: CACHE_BYTES });
    let sum = 0;
    for (const { key, value } of store.table("t").scan()) sum += key.length === 16 ? value[0] : NaN;
    return sum;
  },
  async put(path) {
    await using store = await Store.open(path, { cacheSize: CACHE_BYTES });
    const table = store.table("t");
    for (let row = ROWS; row < ROWS + PUTS; row++) await table.put(keyOf(row), valueOf(row));
    return table.count() - ROWS;
  },
};

interface Statement {
  run(...values: Uint8Array[]): { changes: number };
  get(key: Uint8Array): { v: Uint8Array };
  iterate(): Iterable<{ k: Uint8Array; v: Uint8Array }>;
}

interface Database {
  run(sql: string): void;
  query(sql: string): Statement;
  close(): void;
}

const { Database } = process.getBuiltinModule("bun:sqlite") as {
  Database: new (path: string) => Database;
};

function withDatabase(path: string, work: (database: Database) => number): number {
  const database = new Database(path);
  database.run(`pragma journal_mode=wal; pragma synchronous=full;
    pragma cache_size=-${CACHE_BYTES / 1024};
    create table if not exists t(k blob primary key, v blob) without rowid`);
  const result = work(database);
  database.close();
  return result;
}

function insertRows(database: Database, from: number, to: number): number {
  const insert = database.query("insert or replace into t values (?, ?)");
  let rows = 0;
  for (let row = from; row < to; row++) rows += insert.run(keyOf(row), valueOf(row)).changes;
  return rows;
}

const sqlite: Works = {
  load: (path) =>
    withDatabase(path, (database) => {
      database.run("begin");
      const rows = insertRows(database, 0, ROWS);
      database.run("commit");
      return rows;
    }),
  read: (path) =>
    withDatabase(path, (database) => {
      const select = database.query("select v from t where k = ?");
      let sum = 0;
      for (let read = 0; read < READS; read++) sum += select.get(keyOf(rowToRead(read))).v[0];
      return sum;
    }),
  scan: (path) =>
    withDatabase(path, (database) => {
      let sum = 0;
      for (const { k, v } of database.query("select k, v from t order by k").iterate()) {
        sum += k.length === 16 ? v[0] : NaN;
      }
      return sum;
    }),
  put: (path) => withDatabase(path, (database) => insertRows(database, ROWS, ROWS + PUTS)),
};

const [side, work, path] = process.argv.slice(2);
const startMs = performance.now();
const result = await (side === "sqlite" ? sqlite : walctl)[work](path);
console.log(JSON.stringify({ ms: performance.now() - startMs, result }));
