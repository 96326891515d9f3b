// Small stores on the in-memory disk, ways to damage them, and the truth to compare them with.
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { listRecords } from "../../src/inspect/list_records.ts";
import { repair } from "../../src/repair/repair.ts";
import { openCheckTarget } from "../../src/source/check_target.ts";
import { verify } from "../../src/inspect/verify.ts";
import { walkLog } from "../../src/inspect/walk.ts";
import { isKind } from "../../src/errors.ts";
import { closing, makeDirectories, readSmallFile, writeNewFile } from "../../src/io/files.ts";
import { MemoryDisk } from "../../src/io/memory/memory_disk.ts";
import { setCursor } from "../../src/queue/set_cursor.ts";
import { Store } from "../../src/store/store.ts";

export const STORE = "/store";
export const COPY = "/copy";
export const SECRET = { key: new Uint8Array(32).fill(7) };
export const AGREE = { consent() {} };

export const KINDS = {
  plain: {},
  compressed: { settings: { compress: "zstd" } },
  encrypted: { secret: SECRET, cipher: "xaes-256-gcm" },
};

/** Every file under a directory, by its path. */
export function filesOf(disk, directory = STORE): Map<string, Buffer> {
  const files = new Map();
  for (const name of disk.list(directory).sort()) {
    const path = `${directory}/${name}`;
    if (disk.stat(path).kind === "file") files.set(path, readSmallFile(disk, path, 2 ** 30));
    else for (const [inner, bytes] of filesOf(disk, path)) files.set(inner, bytes);
  }
  return files;
}

export function copyStore(disk, from = STORE, to = COPY) {
  for (const [path, bytes] of filesOf(disk, from)) {
    const target = to + path.slice(from.length);
    makeDirectories(disk, target.slice(0, target.lastIndexOf("/")));
    writeNewFile(disk, target, bytes);
  }
}

export function segmentsOf(disk, store = STORE): string[] {
  const names = disk.list(`${store}/wal`).filter((name) => name.endsWith(".wal"));
  return names.sort().map((name) => `${store}/wal/${name}`);
}

export function cut(disk, path, size) {
  closing(disk.open(path, "update"), (file) => file.truncate(size));
}

export function overwrite(disk, path, offset, bytes) {
  closing(disk.open(path, "update"), (file) => file.write(bytes, offset));
}

export async function withStore(disk, options, work, path = STORE) {
  const store = await Store.open(path, { disk, ...options });
  try {
    return await work(store);
  } finally {
    await store.close();
  }
}

/** The headers of a store's sound frames, each with its file. */
export async function framesOf(disk, path = STORE) {
  const { log } = await openCheckTarget(disk, path);
  const frames = Array.from(
    walkLog(log),
    (step) => step.frame && { ...step.frame, body: undefined, file: step.segment.path },
  );
  log.close();
  return frames.filter(Boolean);
}

/** Flips two bits, which is one more than a checksum can correct. */
export function spoil(disk, path, offset) {
  disk.flipBit(path, offset, offset % 8);
  disk.flipBit(path, offset, (offset + 3) % 8);
}

/** Spoils a byte in the body of the frame that holds `lsn`, and returns that frame. */
export async function rotLsn(disk, lsn, path = STORE) {
  const frames = await framesOf(disk, path);
  const frame = frames.find(({ firstLsn, count }) => lsn >= firstLsn && lsn < firstLsn + count);
  spoil(disk, frame.file, frame.offset + frame.length - 1);
  return frame;
}

export function entriesOf(store): Map<number, string> {
  return new Map(store.entries({ onGap() {} }).map(({ lsn, data }) => [lsn, data.toString()]));
}

export function rowsOf(store): Map<string, string> {
  return new Map(store.table("t").scan().map(({ key, value }) => [String(key), String(value)]));
}

export function rangesOf({ lost }): number[][] {
  return lost.map(({ firstLsn, lastLsn }) => [firstLsn, lastLsn]);
}

/** A store, with what was written to it. Each `unit` is a set of LSNs that stand or fall together. */
export class Sample {
  disk = new MemoryDisk({ seed: 5 });
  units = [];
  checkpointLsn = 0;
  lastLsn = 0;
  outcomesChecked = new Set();

  constructor(readonly options = {}) {}

  get secret() {
    return this.options.secret;
  }

  async write(settings, work) {
    const all = { segmentSize: 1024, autoCheckpoint: 0, cacheSize: 16384, ...settings };
    const options = { ...this.options, settings: { ...all, ...this.options.settings } };
    await withStore(this.disk, options, async (store) => {
      this.store = store;
      await work(this);
      this.checkpointLsn = store.stats().tables.checkpointLsn;
      this.entries = entriesOf(store);
      this.rows = rowsOf(store);
    });
    this.lsns = await lsnsOf(this.disk, this.secret);
    return this;
  }

  private async unit(changes, work) {
    this.disk.setTime(this.disk.now() + 1);
    await work();
    this.units.push({ first: this.lastLsn + 1, last: this.lastLsn = this.store.lastLsn, changes });
  }

  append(...entries) {
    return this.unit([], () => this.store.appendBatch(entries));
  }

  /** A null value deletes. */
  transaction(changes, entry) {
    return this.unit(Object.entries(changes), () =>
      this.store.transaction((transaction) => {
        for (const [key, value] of Object.entries(changes)) {
          if (value === null) transaction.delete("t", key);
          else transaction.put("t", key, value);
        }
        if (entry) transaction.append(entry);
      }));
  }
}

export const text = (label, length) => `${label} `.padEnd(length, label);
export const manyRows = (prefix, count, length) =>
  Object.fromEntries(
    Array.from({ length: count }, (_, n) => [prefix + (100 + n), text(prefix + n, length)]),
  );

/** A few segments of entries, a batch of several frames, transactions, a checkpoint and a cursor. */
export function smallStore(kind): Promise<Sample> {
  return new Sample(KINDS[kind]).write({}, async (sample) => {
    await sample.append("one");
    await sample.transaction({ a: "1", b: text("b", 150) });
    await sample.append(text("x", 300), text("y", 300), text("z", 300));
    await sample.transaction({ a: "2", c: "3" }, "with a transaction");
    await sample.store.checkpoint();
    await sample.append("two");
    await setCursor(Store.engineOf(sample.store), "worker", 1);
    await sample.store.rotate();
    await sample.transaction({ b: null, d: text("d", 200) }, "with another");
    await sample.append("three");
    await sample.transaction({ e: "5" });
    await sample.append("last");
  });
}

/** A tree with a branch, a long value and a free page, whose history has left the log. */
export function releasedStore(kind): Promise<Sample> {
  return new Sample(KINDS[kind]).write({}, async (sample) => {
    await sample.transaction({ ...manyRows("k", 30, 300), long: text("long", 3000) });
    await sample.transaction({ gone: text("gone", 3000) });
    await sample.store.checkpoint();
    await sample.transaction({ gone: null, k105: null });
    await sample.store.rotate();
    await sample.store.checkpoint();
    await sample.append("kept");
    await sample.transaction({ late: "1" });
  });
}

async function lsnsOf(disk, secret): Promise<number[]> {
  const { log } = await openCheckTarget(disk, STORE, { secret });
  const lsns = Array.from(listRecords(log, {}), (item) => item.lsn).filter(Boolean);
  log.close();
  return lsns;
}

/** Every read gives the right data or reports damage, and `verify` misses none that a read meets. */
async function checkReads(sample, disk, verified) {
  const reads = [[entriesOf, sample.entries], [rowsOf, sample.rows]];
  for (const [read, expected] of reads) {
    try {
      const options = { secret: sample.secret, readOnly: true };
      assert.deepEqual(await withStore(disk, options, read), expected);
    } catch (error) {
      if (!isKind(error, "damaged")) throw error;
      assert.ok(!verified.ok, `verify missed: ${error.message}`);
    }
  }
}

/** The tables keep what the page file held, and of the rest every transaction that is not lost. */
function expectedRows(sample, isLost) {
  const rows = new Map();
  for (const { first, last, changes } of sample.units) {
    if (last > sample.checkpointLsn && isLost(first)) continue;
    for (const [key, value] of changes) value === null ? rows.delete(key) : rows.set(key, value);
  }
  return rows;
}

async function checkLoss(sample, disk, report) {
  const isLost = (lsn) => rangesOf(report).some(([first, last]) => lsn >= first && lsn <= last);
  const { secret } = sample;
  assert.deepEqual(await lsnsOf(disk, secret), sample.lsns.filter((lsn) => !isLost(lsn)));
  for (const { first, last, changes } of sample.units) {
    if (changes.length > 0 && last <= sample.checkpointLsn) continue;
    assert.equal(isLost(first), isLost(last), `a part of LSNs ${first} to ${last} is left`);
  }
  await withStore(disk, { secret }, async (store) => {
    assert.deepEqual([...entriesOf(store)], [...sample.entries].filter(([lsn]) => !isLost(lsn)));
    const [rows, expected] = [rowsOf(store), expectedRows(sample, isLost)];
    for (const [key, value] of rows) assert.equal(value, expected.get(key), key);
    const lostRows = report.lostRows.filter(({ description }) => !/^cursor/.test(description));
    const stated = lostRows.reduce((sum, { rows = NaN }) => sum + rows, 0);
    if (!Number.isNaN(stated)) assert.equal(expected.size - rows.size, stated);
    assert.equal(await store.append("next"), sample.lastLsn + 1);
  });
}

function digestOf(disk, { lost, lostRows }) {
  const hash = createHash("sha1").update(JSON.stringify([lost, lostRows]));
  for (const [path, bytes] of filesOf(disk)) {
    if (!path.includes("/quarantine/")) hash.update(`${path} ${bytes.length}`).update(bytes);
  }
  return hash.digest("hex");
}

/** Holds a damaged copy of a sample to the promises of `verify` and `repair`. Gives the report. */
export async function checkRepair(sample, disk, options = {}) {
  const { secret } = sample;
  const verified = await verify(disk, STORE, { secret });
  await checkReads(sample, disk, verified);
  const report = await repair(disk, STORE, { secret, ...AGREE, ...options });
  assert.equal(report.damaged, !verified.ok);
  if (verified.ok) assert.equal(report.lostRecords, 0);
  if (secret && "secret" in options) await repair(disk, STORE, { secret });
  // Damage at neighbouring offsets is repaired into the very same bytes, which need one check.
  const outcome = digestOf(disk, report);
  if (sample.outcomesChecked.has(outcome)) return report;
  sample.outcomesChecked.add(outcome);
  const { problems, warnings } = await verify(disk, STORE, { secret });
  assert.deepEqual([...problems, ...warnings], []);
  await checkLoss(sample, disk, report);
  return report;
}

/** Spoils the byte at, and cuts at, every offset of every file for which `takes` is true. */
export async function sweep(sample, takes, options = {}) {
  const tally = { cases: 0, damaged: 0, lossy: 0 };
  for (const [path, { length }] of filesOf(sample.disk)) {
    for (let offset = 0; offset < length; offset++) {
      for (const harm of takes(path, offset) ? ["flip", "cut"] : []) {
        const disk = sample.disk.clone();
        if (harm === "flip") spoil(disk, path, offset);
        else cut(disk, path, offset);
        const report = await checkRepair(sample, disk, options).catch((error) => {
          error.message = `${harm} at ${offset} of ${path}: ${error.message}`;
          throw error;
        });
        tally.cases++;
        tally.damaged += report.damaged;
        tally.lossy += report.lostRecords > 0;
      }
    }
  }
  return tally;
}
