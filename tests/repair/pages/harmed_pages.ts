// Stores whose page file is harmed in the ways that disks and people harm it.
import assert from "node:assert/strict";
import { repair } from "../../../src/repair/repair.ts";
import { verify } from "../../../src/inspect/verify.ts";
import { readSmallFile, writeNewFile } from "../../../src/io/files.ts";
import { MemoryDisk } from "../../../src/io/memory/memory_disk.ts";
import { PAGE_FILES, pagePaths } from "../../../src/pages/create.ts";
import { PAGE_BYTES } from "../../../src/pages/page.ts";
import { mapPages } from "../../../src/inspect/pages/describe.ts";
import {
  AGREE,
  overwrite,
  rowsOf,
  SECRET,
  segmentsOf,
  STORE,
  withStore,
} from "../../support/damaged_stores.ts";

export type Rows = Map<string, string>;

export const BACKUP = "/backup";
export const OTHER = "/other";
export const KEYS = { plain: {}, encrypted: { secret: SECRET, cipher: "xaes-256-gcm" } };

export function rowsLabelled(label: string, count = 200, first = 0, length = 100): Rows {
  const keys = Array.from({ length: count }, (_, n) => `k${String(first + n).padStart(4, "0")}`);
  return new Map(keys.map((key) => [key, label.padEnd(length, "0")]));
}

export class PagesScene {
  constructor(readonly options = {}, readonly disk = new MemoryDisk(), readonly path = STORE) {}

  at(path: string): PagesScene {
    return new PagesScene(this.options, this.disk, path);
  }

  clone(): PagesScene {
    return new PagesScene(this.options, this.disk.clone(), this.path);
  }

  use(work) {
    return withStore(this.disk, this.options, work, this.path);
  }

  /** One transaction and a checkpoint. A row without a value is deleted. */
  async write(rows: Iterable<[string, string?]>): Promise<void> {
    await this.use(async (store) => {
      await store.transaction((transaction) => {
        for (const [key, value] of rows) {
          if (value === undefined) transaction.delete("t", key);
          else transaction.put("t", key, value);
        }
      });
      await store.checkpoint();
    });
  }

  /** Lets go of the log so far, which must hold no entry. */
  async release(): Promise<void> {
    await this.use(async (store) => {
      await store.rotate();
      await store.checkpoint();
    });
    assert.equal(segmentsOf(this.disk, this.path).length, 1);
  }

  rows(): Promise<Rows> {
    return this.use(rowsOf);
  }

  pages(): Buffer {
    return readSmallFile(this.disk, `${this.path}/pages.db`, Infinity)!;
  }

  pagesOfType(wanted: string): number[] {
    const ids: number[] = [];
    mapPages({ disk: this.disk, paths: pagePaths(this.path) }, ({ id, type }) => {
      if (type === wanted) ids.push(id);
    });
    return ids;
  }

  /** Overwrites pages with those of another version of the file. */
  putBack(file: Buffer, ...ids: number[]): void {
    for (const at of ids.map((id) => id * PAGE_BYTES)) {
      overwrite(this.disk, `${this.path}/pages.db`, at, file.subarray(at, at + PAGE_BYTES));
    }
  }

  zero(...ids: number[]): void {
    this.putBack(Buffer.alloc(this.pages().length), ...ids);
  }

  takePageFiles(from: string, names: readonly string[] = PAGE_FILES): void {
    for (const name of names) {
      const bytes = readSmallFile(this.disk, `${from}/${name}`, Infinity)!;
      writeNewFile(this.disk, `${this.path}/${name}`, bytes);
    }
  }

  removePageFiles(): void {
    for (const name of PAGE_FILES) this.disk.remove(`${this.path}/${name}`);
  }

  async problems(options = this.options): Promise<string[]> {
    return (await verify(this.disk, this.path, options)).problems.map(({ kind }) => kind);
  }

  async repair(options = {}) {
    const report = await repair(this.disk, this.path, { ...this.options, ...AGREE, ...options });
    assert.deepEqual(await this.problems(), []);
    return report;
  }

  /** The repair must cost nothing, and leave exactly these rows. */
  async assertMended(rows: Rows, options = {}): Promise<void> {
    await this.repair({ maxLoss: 0, ...options });
    assert.deepEqual(await this.rows(), rows);
  }

  /** The repair must admit to a cost, and each row that is not as in `rows` must be named. */
  async assertOwnsUp(rows: Rows, options = {}) {
    await assert.rejects(this.clone().repair({ maxLoss: 0, ...options }), { code: "max-loss" });
    const report = await this.repair(options);
    const left = await this.rows();
    for (const key of new Set([...rows.keys(), ...left.keys()])) {
      if (left.get(key) === rows.get(key)) continue;
      const hex = Buffer.from(`\x01t${key}`).toString("hex");
      const named = [...report.doubts, ...report.lostRows]
        .some(({ from = "", to = "g" }) => from <= hex && hex < to);
      assert.ok(named, `${key} is wrong, and the report does not name it`);
    }
    return report;
  }
}
