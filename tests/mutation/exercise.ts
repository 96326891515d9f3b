// Puts a mutated store through every decoder. Any answer will do, and so will any `WalError`; a
// crash, a hang or a large allocation will not.
import assert from "node:assert/strict";
import { summarize } from "../../src/inspect/summary.ts";
import { listRecords } from "../../src/inspect/list_records.ts";
import { mapTarget } from "../../src/inspect/map.ts";
import { repair } from "../../src/repair/repair.ts";
import { openCheckTarget } from "../../src/source/check_target.ts";
import { verify } from "../../src/inspect/verify.ts";
import { WalError } from "../../src/errors.ts";
import { MemoryDisk } from "../../src/io/memory/memory_disk.ts";
import { KIB, MIB } from "../../src/limits.ts";
import { entryLabel } from "../../src/log/format/label.ts";
import { readRunsBackwards } from "../../src/log/read/reader.ts";
import { takeCensus } from "../../src/log/read/summary.ts";
import { checkpoint } from "../../src/engine/checkpoint.ts";
import { setCursor } from "../../src/queue/set_cursor.ts";
import { Engine } from "../../src/engine/engine.ts";
import { trim } from "../../src/rewrite/trim.ts";
import { Tables } from "../../src/tables/tables.ts";
import { Dice, toBytes } from "../sim/dice.ts";
import { lookAtCursors, lookAtRows, readEntries, SPACES, STORE } from "../sim/look.ts";
import { MUTATORS } from "./mutators.ts";

/** The store is under 200 KiB. The engine's own buffers are the largest things that it needs. */
const LARGEST_ALLOCATION = 4 * MIB;
const MOST_CALLS = 50_000;

function append(engine: Engine, topic: string, ...items: string[]): Promise<void> {
  return engine.write(engine.permit({ principal: "ann" }), (writer) => {
    const label = entryLabel({ topic, ttlMs: 1e12 }, writer.nowUs, { principal: "ann" });
    writer.beginGroup(false);
    for (const item of items) writer.addEntry(label, toBytes(item));
    writer.endGroup();
  });
}

async function transact(engine: Engine, from: number, to: number, length?: number) {
  const transaction = engine.component(Tables).begin();
  for (let row = from; row < to; row++) {
    if (length === undefined) transaction.delete(SPACES.a, `row ${row}`);
    else transaction.put(SPACES.a, `row ${row}`, "v".repeat(length), { ttlMs: 1e12 });
  }
  transaction.append("default", "with the rows");
  await transaction.commit();
}

/** It has an index, a long entry, zstd, a tree with overflow and free pages, and records to redo. */
async function makeStore(): Promise<MemoryDisk> {
  const disk = new MemoryDisk();
  const settings = { cacheSize: 16 * KIB };
  const engine = await Engine.open(STORE, { disk, mode: "create", settings });
  await append(engine, "orders", "one", "", "three");
  await append(engine, "default", "long ".repeat(14_000));
  await engine.write(engine.permit(), (writer) => writer.rotate());
  await transact(engine, 0, 40, 200);
  await transact(engine, 40, 43, 5000);
  await checkpoint(engine);
  await transact(engine, 40, 41);
  await checkpoint(engine);
  await engine.write(engine.permit(), (writer) => writer.rotate());
  await engine.configure({ compress: "zstd" });
  await append(engine, "orders", "packed ".repeat(50));
  await engine.configure({ compress: "none" });
  await transact(engine, 5, 7, 20);
  await transact(engine, 8, 9);
  await setCursor(engine, "worker", 2);
  await append(engine, "orders", "last");
  await engine.close();
  return disk;
}

async function tolerating(step: () => unknown): Promise<boolean> {
  try {
    await step();
    return true;
  } catch (error) {
    if (error instanceof WalError) return false;
    throw error;
  }
}

async function use(
  disk: MemoryDisk,
  mode: "read" | "write",
  uses: ((engine: Engine) => unknown)[],
) {
  const engine = await Engine.open(STORE, { disk, mode });
  for (const step of uses) await tolerating(() => step(engine));
  await engine.close();
}

const READS: ((engine: Engine) => unknown)[] = [
  ({ log }) => readEntries(log, { onDamage: () => {} }),
  ({ log }) => readEntries(log, { topic: "orders", from: 4 }),
  ({ log }) => [...readRunsBackwards(log, {})],
  ({ log }) => takeCensus(log, { byTopic: true }),
  lookAtRows,
  lookAtCursors,
  (engine) => engine.component(Tables).get(SPACES.a, "row 42"),
  (engine) => [...engine.component(Tables).scan(SPACES.a, { reverse: true })],
  (engine) => engine.component(Tables).listTables(),
];

const WRITES: ((engine: Engine) => unknown)[] = [
  (engine) => append(engine, "orders", "more"),
  (engine) => transact(engine, 39, 42, 3000),
  checkpoint,
  (engine) => trim(engine, "all"),
];

async function inspect(disk: MemoryDisk): Promise<void> {
  const subject = await openCheckTarget(disk, STORE, {});
  await tolerating(() => summarize(subject));
  await tolerating(() => mapTarget(subject));
  await tolerating(() => [...listRecords(subject.log!, {})]);
  subject.log?.close();
}

/** Whether `verify` found damage. */
async function exercise(disk: MemoryDisk): Promise<boolean> {
  const [written, repaired] = [disk.clone(), disk.clone()];
  let calls = 0;
  for (const each of [disk, written, repaired]) {
    each.hook = ({ name, position = 0 }) => {
      assert.ok(++calls < MOST_CALLS, "it does not end");
      const grows = name === "write" || name === "truncate";
      // A real disk would make a sparse file, where this one would take the memory.
      return grows && position > LARGEST_ALLOCATION ? { fail: "EFBIG" } : undefined;
    };
  }
  let sound = false;
  await tolerating(async () => sound = (await verify(disk, STORE)).ok);
  await tolerating(() => use(disk, "read", READS));
  await tolerating(() => inspect(disk));
  await tolerating(() => use(written, "write", WRITES));
  await tolerating(() => repair(repaired, STORE, { consent: () => true }));
  return !sound;
}

/** Makes each way of getting a buffer refuse a large one, until the result is called. */
function limitAllocations(): () => void {
  const { alloc, allocUnsafe, allocUnsafeSlow } = Buffer;
  const originals = { alloc, allocUnsafe, allocUnsafeSlow };
  for (const [name, allocate] of Object.entries(originals)) {
    const limited = (size: number, ...rest: []) => {
      assert.ok(size <= LARGEST_ALLOCATION, `${size} bytes were allocated`);
      return allocate(size, ...rest);
    };
    Object.assign(Buffer, { [name]: limited });
  }
  return () => void Object.assign(Buffer, originals);
}

let original: Promise<MemoryDisk> | undefined;

/** Tries the seeds from `first` up to `end`, and returns how many left damage that `verify` sees. */
export async function mutate(part: string, first: number, end: number): Promise<number> {
  const store = await (original ??= makeStore());
  const restore = limitAllocations();
  let [seed, damaged] = [first, 0];
  try {
    for (; seed < end; seed++) {
      const disk = store.clone();
      MUTATORS[part](disk, new Dice(seed));
      if (await exercise(disk)) damaged++;
    }
    return damaged;
  } catch (cause) {
    throw new Error(`${part}, seed ${seed}: ${(cause as Error).message}`, { cause });
  } finally {
    restore();
  }
}
