// A store on a MemoryDisk that remembers what it held at every transaction boundary.
import assert from "node:assert/strict";
import { archiveSegments } from "../../src/backup/archive/archive.ts";
import { backup, type BackupOptions } from "../../src/backup/backup.ts";
import { openArchiveLayout } from "../../src/source/open_archive.ts";
import { restore, type RestoreOptions } from "../../src/backup/restore/restore.ts";
import type { Secret } from "../../src/crypto/encryption.ts";
import { repair } from "../../src/repair/repair.ts";
import { verify } from "../../src/inspect/verify.ts";
import { closing, readSmallFile } from "../../src/io/files.ts";
import { type DiskCall, MemoryDisk } from "../../src/io/memory/memory_disk.ts";
import { SeededRandom } from "../../src/io/memory/seeded_random.ts";
import { itemLength } from "../../src/log/format/body.ts";
import { entryLabel } from "../../src/log/format/label.ts";
import { Log } from "../../src/log/log.ts";
import { readRuns } from "../../src/log/read/reader.ts";
import type { Settings } from "../../src/log/format/settings.ts";
import { Store, type StoreOptions } from "../../src/mod.ts";
import { checkpoint } from "../../src/engine/checkpoint.ts";
import { Engine } from "../../src/engine/engine.ts";
import { unlockLog } from "../../src/engine/open.ts";
import { tableSpace } from "../../src/tables/tree/keys.ts";
import { Tables } from "../../src/tables/tables.ts";
import { AGREE } from "../support/damaged_stores.ts";

export const KEY: Secret = { key: new Uint8Array(32).fill(7) };
const TABLE = tableSpace("t");

export interface Content {
  lastLsn: number;
  entries: string[];
  rows: Record<string, string>;
}

export function entriesOf(log: Log): string[] {
  const entries = [];
  for (const run of readRuns(log, {})) {
    for (let index = 0, at = 0; index < run.count; index++, at++) {
      const data = run.payload.toString("utf8", at, at += itemLength(run, index));
      entries.push(`${run.lsn + index} ${data}`);
    }
  }
  return entries;
}

/** What a store holds, which must verify. */
export async function contentOf(disk: MemoryDisk, path: string, secret?: Secret): Promise<Content> {
  assert.deepEqual((await verify(disk, path, { secret })).problems, []);
  const engine = await Engine.open(path, { disk, mode: "read", secret });
  try {
    const rows = [...engine.component(Tables).scan(TABLE)].map((
      row,
    ) => [`${row.key}`, `${row.value}`]);
    const { log } = engine;
    return { lastLsn: log.end.lsn - 1, entries: entriesOf(log), rows: Object.fromEntries(rows) };
  } finally {
    await engine.close();
  }
}

export async function archivedEntries(disk: MemoryDisk, path: string, secret?: Secret) {
  const log = new Log(await openArchiveLayout(path, {}, disk), { readOnly: true });
  await unlockLog(log, { secret });
  log.refresh();
  return entriesOf(log);
}

export function filesIn(disk: MemoryDisk, path: string): Record<string, string> {
  return Object.fromEntries(
    disk.list(path).flatMap((name) => {
      const child = `${path}/${name}`;
      if (disk.stat(child)!.kind === "directory") return Object.entries(filesIn(disk, child));
      return [[child, readSmallFile(disk, child, Infinity)!.toString("base64")]];
    }),
  );
}

export function putFile(disk: MemoryDisk, path: string, bytes: Uint8Array) {
  disk.remove(path);
  closing(disk.open(path, "create"), (file) => file.write(bytes, 0));
}

export function segmentsAt(disk: MemoryDisk, directory: string): string[] {
  return disk.list(directory).filter((name) => name.endsWith(".wal")).sort()
    .map((name) => `${directory}/${name}`);
}

export class Rig {
  /** By last LSN. */
  readonly history = new Map<number, Content & { timeMs: number }>();
  private entries: string[] = [];
  private rows: Record<string, string> = {};
  private readonly random: SeededRandom;
  private restores = 0;

  private constructor(
    readonly disk: MemoryDisk,
    readonly engine: Engine,
    public secret: Secret | undefined,
    seed: number,
  ) {
    this.random = new SeededRandom(seed);
    this.record();
  }

  static async create(
    settings: Partial<Settings> = {},
    { secret, seed = 1, disk = new MemoryDisk({ seed }), path = "/store" }: {
      secret?: Secret;
      seed?: number;
      disk?: MemoryDisk;
      path?: string;
    } = {},
  ) {
    const engine = await Engine.open(path, {
      disk,
      mode: "new",
      secret,
      cipher: secret && "xaes-256-gcm",
      settings: { segmentSize: 2048, cacheSize: 16384, autoCheckpoint: 0, ...settings },
    });
    return new Rig(disk, engine, secret, seed);
  }

  get lastLsn() {
    return this.engine.refreshed().end.lsn - 1;
  }

  private record(lastLsn = this.lastLsn) {
    const { entries, rows, disk } = this;
    const content = { lastLsn, entries: [...entries], rows: { ...rows } };
    this.history.set(lastLsn, { ...content, timeMs: disk.now() });
  }

  at(lsn: number): Content {
    const found = this.history.get(lsn);
    assert.ok(found, `LSN ${lsn} is no transaction boundary`);
    return { lastLsn: lsn, entries: found.entries, rows: found.rows };
  }

  /** Takes the model back, after a truncation. */
  rewind(lsn: number) {
    this.entries = [...this.at(lsn).entries];
    this.rows = { ...this.at(lsn).rows };
    for (const later of this.history.keys()) if (later > lsn) this.history.delete(later);
  }

  /** One commit, whose entries share a frame. */
  append(items: string[], atomic = false) {
    const { engine, disk } = this;
    disk.setTime(disk.now() + 1000);
    const lsns = engine.writeNow(engine.permit(), (writer) => {
      const label = entryLabel({}, writer.nowUs, undefined);
      if (atomic) writer.beginGroup(false);
      const lsns = items.map((item) => writer.addEntry(label, Buffer.from(item)));
      if (atomic) writer.endGroup();
      return lsns;
    });
    for (const [index, lsn] of lsns.entries()) {
      this.entries.push(`${lsn} ${items[index]}`);
      if (!atomic || index === lsns.length - 1) this.record(lsn);
    }
  }

  /** One transaction; null deletes. Past 4 KiB it is a large one. */
  async change(changes: Record<string, string | null>) {
    this.disk.setTime(this.disk.now() + 1000);
    const transaction = this.engine.component(Tables).begin();
    for (const [key, value] of Object.entries(changes)) {
      if (value === null) transaction.delete(TABLE, key);
      else transaction.put(TABLE, key, value);
    }
    await transaction.commit();
    for (const [key, value] of Object.entries(changes)) {
      if (value === null) delete this.rows[key];
      else this.rows[key] = value;
    }
    this.record();
  }

  changeMany(count: number, value: string) {
    const changes = Array.from({ length: count }, (_, n) => [`k${n}`, `${value} ${n}`.padEnd(150)]);
    return this.change(Object.fromEntries(changes));
  }

  /** A seeded mixture of appends, batches and small transactions. */
  async work(steps: number) {
    for (let step = 0; step < steps; step++) {
      const word = () => `w${this.random.below(1e6)}`.padEnd(this.random.below(120), ".");
      const kind = this.random.below(4);
      if (kind < 2) await this.change({ [`k${this.random.below(30)}`]: word(), last: word() });
      else this.append([word(), word(), word()], kind === 3);
    }
  }

  rotate() {
    this.engine.writeNow(this.engine.permit(), (writer) => writer.rotate());
  }

  checkpoint() {
    return checkpoint(this.engine);
  }

  /** Seals, archives and releases all that has been written. */
  async archive(directory = "/archive") {
    this.rotate();
    const report = await archiveSegments(this.engine, { directory });
    await this.checkpoint();
    return report;
  }

  backup(destination = "/backup", options: BackupOptions = {}) {
    return backup(this.engine.log.path, destination, { disk: this.disk, ...options });
  }

  content(path = this.engine.log.path) {
    return contentOf(this.disk, path, this.secret);
  }

  /** Restores /backup with /archive to a new place, and gives what that holds. */
  async restored(options: RestoreOptions = {}, source = "/backup") {
    const { disk, secret } = this;
    const path = `/restored${++this.restores}`;
    const report = await restore(source, path, { disk, secret, archive: "/archive", ...options });
    const content = await this.content(path);
    assert.ok(report.lastLsn <= content.lastLsn);
    return content;
  }
}

const CHANGES: DiskCall["name"][] = [
  "write",
  "sync",
  "truncate",
  "rename",
  "remove",
  "makeDirectory",
  "syncDirectory",
];

/** The disks that a power cut before each change, and one after the last, might leave. */
export async function powerCuts(disk: MemoryDisk, work: () => Promise<unknown>) {
  const cuts: MemoryDisk[] = [];
  disk.hook = ({ name }) => void (CHANGES.includes(name) && cuts.push(disk.crash(cuts.length)));
  await work();
  disk.hook = undefined;
  return { during: cuts, after: disk.crash(0) };
}

/** Runs `work` on a copy of the disk for one change in `stride`, with that change failing. */
export async function* failures(
  disk: MemoryDisk,
  fail: string,
  stride: number,
  work: (disk: MemoryDisk) => Promise<unknown>,
) {
  for (let step = fail.length % stride;; step += stride) {
    const copy = disk.clone();
    let left = step;
    copy.hook = ({ name, length = 0 }) =>
      CHANGES.includes(name) && left-- === 0 ? { fail, afterBytes: length >> 1 } : undefined;
    await work(copy.spawn()).catch((error) => assert.equal(error.kind, "system", error.stack));
    copy.hook = undefined;
    if (left >= 0) return;
    yield copy;
  }
}

/** As `cp -r`. */
export function copyTree(disk: MemoryDisk, from: string, to: string) {
  disk.makeDirectory(to);
  for (const name of disk.list(from)) {
    const path = `${from}/${name}`;
    if (disk.stat(path)!.kind === "directory") copyTree(disk, path, `${to}/${name}`);
    else putFile(disk, `${to}/${name}`, readSmallFile(disk, path, Infinity)!);
  }
}

export function removeTree(disk: MemoryDisk, path: string) {
  if (disk.stat(path)?.kind === "directory") {
    for (const name of disk.list(path)) removeTree(disk, `${path}/${name}`);
  }
  disk.remove(path);
}

/** Overwrites the first place at which a store's log holds `text`, beyond any correction. */
export function spoil(disk: MemoryDisk, directory: string, text: string) {
  for (const file of segmentsAt(disk, directory)) {
    const at = readSmallFile(disk, file, Infinity)!.indexOf(text);
    if (at < 0) continue;
    return closing(disk.open(file, "update"), (open) => open.write(Buffer.from("####"), at));
  }
  assert.fail(`no segment holds ${text}`);
}

/** Opens a store, or makes it, for as long as `work` takes. */
export async function inStore<T>(
  disk: MemoryDisk,
  path: string,
  work: (store: Store) => T | Promise<T>,
  options: StoreOptions = {},
) {
  await using store = await Store.open(path, { disk, ...options });
  return await work(store);
}

export function textsAt(disk: MemoryDisk, path: string) {
  return inStore(disk, path, (store) => Array.from(store.entries(), ({ data }) => `${data}`));
}

export function repairAtAnyCost(disk: MemoryDisk, path: string) {
  return repair(disk, path, AGREE);
}
