// Tables on the in-memory disk, through the real engine.
import assert from "node:assert/strict";
import { MemoryDisk } from "../../src/io/memory/memory_disk.ts";
import { readRecords } from "../../src/log/read/records.ts";
import type { Settings } from "../../src/log/format/settings.ts";
import { readPageHeader } from "../../src/pages/copy.ts";
import { Engine, type EngineOptions } from "../../src/engine/engine.ts";
import { checkPageFile } from "../../src/inspect/pages/check.ts";
import { describeRecord } from "../../src/inspect/pages/describe.ts";
import { tableSpace } from "../../src/tables/tree/keys.ts";
import { pagePathsOf, pageTargetOf } from "../../src/tables/location.ts";
import { checkPagesAgainstLog } from "../../src/inspect/check_pages.ts";
import type { Row } from "../../src/tables/tree/row.ts";
import { Tables } from "../../src/tables/tables.ts";

export const STORE = "/s";
export const T = tableSpace("t");
export const SECRET = { key: new Uint8Array(32).fill(9) };
/** With this cache, a transaction of over 4 KiB is a large one. */
export const TINY_CACHE = { cacheSize: 16 * 1024 };

export type TextRows = [key: string, value: string][];

export function textRows(rows: Iterable<Row>): TextRows {
  return Array.from(rows, ({ key, value }) => [key.toString(), value.toString()]);
}

/** One process with the store open. */
export class StoreRig {
  readonly tables: Tables;

  private constructor(readonly disk: MemoryDisk, readonly engine: Engine) {
    this.tables = engine.component(Tables);
  }

  static create(settings: Partial<Settings> = {}, options: EngineOptions = {}) {
    return StoreRig.open(new MemoryDisk(), { mode: "create", settings, ...options });
  }

  /** Opens the store in a new process of that machine. */
  static async open(machine: MemoryDisk, options: EngineOptions = {}) {
    const disk = machine.spawn();
    return new StoreRig(disk, await Engine.open(STORE, { disk, waitMs: 200, ...options }));
  }

  get log() {
    return this.engine.refreshed();
  }

  get header() {
    return readPageHeader(this.disk, pagePathsOf(this.log));
  }

  /** One transaction on table `t`. A row without a value is deleted. */
  async apply(rows: [key: string, value?: string][]) {
    const transaction = this.tables.begin();
    for (const [key, value] of rows) {
      if (value === undefined) transaction.delete(T, key);
      else transaction.put(T, key, value);
    }
    return await transaction.commit();
  }

  get(key: string) {
    return this.tables.get(T, key)?.toString();
  }

  rows() {
    return textRows(this.tables.scan(T));
  }

  records() {
    const { log } = this;
    const from = { ...log.control.start, salt: 0, offset: 0 };
    return Array.from(readRecords(log, from), ({ bytes, lsn }) => {
      return { lsn, ...describeRecord(Buffer.from(bytes))! };
    });
  }

  assertSound() {
    assert.deepEqual(checkPageFile(pageTargetOf(this.log)).problems, []);
    assert.deepEqual(checkPagesAgainstLog(this.log), []);
  }
}

/** Copies of the machine as it is before each write, sync and cut that `work` makes. */
export async function statesDuring(disk: MemoryDisk, work: () => unknown): Promise<MemoryDisk[]> {
  const states: MemoryDisk[] = [];
  disk.hook = ({ name, path }) => {
    const counts = ["write", "sync", "truncate"].includes(name) && !path.endsWith(".spool");
    if (counts) states.push(disk.clone());
  };
  try {
    await work();
  } finally {
    disk.hook = undefined;
  }
  return states;
}
