// A tree on the in-memory disk, with no log, for tests of the layers below transactions.
import assert from "node:assert/strict";
import { type Encryption, PASSTHROUGH } from "../../src/crypto/encryption.ts";
import { MemoryDisk } from "../../src/io/memory/memory_disk.ts";
import { createPageFile, pagePaths } from "../../src/pages/create.ts";
import { NO_BYTES } from "../../src/pages/fields.ts";
import { NEVER, type Subtree } from "../../src/pages/header.ts";
import { PageFile } from "../../src/pages/page_file.ts";
import { newPagerStats, Pager } from "../../src/pages/pager.ts";
import { Changes, DELETE, PUT } from "../../src/tables/transaction/changes.ts";
import { checkPageFile } from "../../src/inspect/pages/check.ts";
import type { PageTarget } from "../../src/tables/recovery/survey.ts";
import { applyChanges } from "../../src/tables/tree/apply.ts";
import { type ScanRequest, TreeScan } from "../../src/tables/tree/read.ts";

export const STORE_ID = new Uint8Array(16).fill(7);
export const PATHS = pagePaths("/s");
export const EVERYTHING = { low: NO_BYTES, high: Buffer.alloc(1300, 0xff) };

/** Keys and values are latin1 text. A change without a value deletes. */
export type TextChange = [key: string, value?: string, expiry?: number];

export function packChanges(list: TextChange[]): Changes {
  const changes = new Changes();
  for (const [keyText, valueText, expiry = NEVER] of list) {
    const key = Buffer.from(keyText, "latin1");
    const value = Buffer.from(valueText ?? "", "latin1");
    const kind = valueText === undefined ? DELETE : PUT;
    changes.add(kind, key, 0, key.length, value, 0, value.length, expiry);
  }
  return changes;
}

/** Rows `k00000`, `k00001`, ... with values of 100 bytes that end in `tag`. */
export function numberedRows(count: number, tag = ""): [string, string][] {
  return Array.from({ length: count }, (_, i) => [
    `k${String(i).padStart(5, "0")}`,
    `${i}${tag}`.padStart(100, "."),
  ]);
}

export class TreeRig {
  readonly pager: Pager;
  root: Subtree;

  constructor(readonly disk: MemoryDisk, readonly encryption = PASSTHROUGH, cachePages = 16) {
    this.pager = new Pager(
      PageFile.open(disk, PATHS),
      encryption,
      newPagerStats(cachePages * 4096),
    );
    this.pager.beforeWrite = () => {};
    this.root = this.pager.header.root;
  }

  static create(encryption: Encryption = PASSTHROUGH, disk = new MemoryDisk()): TreeRig {
    disk.makeDirectory("/s");
    disk.syncDirectory("/");
    const start = { sequence: 1, salt: 0, offset: 0, lsn: 1, serial: 1 };
    createPageFile(disk, "/s", STORE_ID, encryption.cipher, start);
    disk.syncDirectory("/s");
    return new TreeRig(disk, encryption);
  }

  get target(): PageTarget {
    return { disk: this.disk, paths: PATHS, encryption: this.encryption, storeId: STORE_ID };
  }

  apply(list: TextChange[], dropExpiredAt?: number): this {
    this.root = applyChanges(this.pager, this.root, packChanges(list).sort(), dropExpiredAt);
    return this;
  }

  commit(): this {
    this.pager.commit({ ...this.pager.header, root: this.root });
    return this;
  }

  rows(request: Partial<ScanRequest> = {}): [string, string][] {
    const whole = { ...EVERYTHING, skip: 0, reverse: false, now: -1, keysOnly: false };
    const scan = new TreeScan(this.pager, this.root, { ...whole, ...request });
    const rows: [string, string][] = [];
    for (let row; (row = scan.next());) {
      rows.push([row.key.toString("latin1"), row.value.toString("latin1")]);
    }
    return rows;
  }

  assertSound(): void {
    assert.deepEqual(checkPageFile(this.target).problems, []);
  }
}
