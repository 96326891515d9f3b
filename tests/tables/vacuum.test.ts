import assert from "node:assert/strict";
import { test } from "node:test";
import { backup, encrypt, MemoryDisk, restore, Store, verify } from "../../src/mod.ts";
import { vacuum } from "../../src/tables/vacuum.ts";
import { SECRET, statesDuring, STORE, StoreRig, T, textRows, TINY_CACHE } from "./store_rig.ts";

const sizeOf = (disk: MemoryDisk, store = STORE) => disk.stat(`${store}/pages.db`)!.size;
const leftovers = (disk: MemoryDisk) => disk.list(`${STORE}/spool`);

/** A store in which five rows of every six have been deleted. */
async function sparseStore(options = {}, settings = {}): Promise<StoreRig> {
  const rig = await StoreRig.create({ ...TINY_CACHE, ...settings }, options);
  const keys = Array.from({ length: 240 }, (_, row) => `k${1000 + row}`);
  await rig.apply(keys.map((key, row) => [key, key.repeat(row === 60 ? 2000 : 60)]));
  await rig.apply(keys.filter((_, row) => row % 6 !== 0).map((key) => [key]));
  await rig.tables.checkpoint();
  return rig;
}

test("a vacuum keeps rows, expiries and system rows, and an open reader follows it", async () => {
  for (const options of [{}, { secret: SECRET }]) {
    const rig = await sparseStore(options);
    await rig.tables.put(T, "lease", "mine", { ttlMs: 60_000 });
    await rig.engine.write(rig.engine.permit(), (w) => rig.tables.system(w).put("own", "row"));
    const other = await StoreRig.open(rig.disk, options);
    const rows = other.tables.scan(T).toArray();
    const { bytesBefore, bytesAfter } = await vacuum(rig.tables);
    assert.ok(bytesAfter < bytesBefore / 2);
    assert.equal(sizeOf(rig.disk), bytesAfter);
    assert.deepEqual(other.tables.scan(T).toArray(), rows);
    assert.equal(other.tables.systemRow("own")?.toString(), "row");
    assert.deepEqual(leftovers(rig.disk), []);
    assert.deepEqual(await vacuum(other.tables), { bytesBefore: bytesAfter, bytesAfter });
    rig.assertSound();
  }
});

test("a kill or a power cut at any step of a vacuum loses nothing", async () => {
  const rig = await sparseStore();
  const rows = rig.rows();
  for (const [step, state] of (await statesDuring(rig.disk, () => vacuum(rig.tables))).entries()) {
    const survivor = await StoreRig.open(step % 2 ? state : state.crash(step));
    assert.deepEqual(survivor.rows(), rows);
    await survivor.tables.checkpoint();
    survivor.assertSound();
    assert.deepEqual(survivor.disk.stat(`${STORE}/spool`) ? leftovers(survivor.disk) : [], []);
  }
});

test("what others commit and checkpoint during a vacuum is in the new file", async () => {
  // With one segment, retention removes the log that the copy would catch up from.
  for (const settings of [{}, { segmentSize: 1024, maxSegments: 1 }]) {
    const rig = await sparseStore({}, settings);
    await using other = await Store.open(STORE, { disk: rig.disk.spawn() });
    const reader = await StoreRig.open(rig.disk);
    reader.rows();
    const { lock } = rig.tables.session;
    const exclusively = lock.exclusively.bind(lock);
    // The other process gets the pages between the copy and the swap.
    lock.exclusively = async (work) => {
      lock.exclusively = exclusively;
      await other.table("t").put("new", "row");
      await other.table("t").delete("k1000");
      await other.rotate();
      await other.checkpoint();
      return await exclusively(work);
    };
    const { bytesBefore, bytesAfter } = await vacuum(rig.tables);
    assert.ok(bytesAfter < bytesBefore);
    assert.deepEqual([rig.get("k1000"), rig.get("new")], [undefined, "row"]);
    assert.equal(reader.rows().length, 40);
    rig.assertSound();
  }
});

test("a vacuum that has no room says what it needs, and changes nothing", async () => {
  const rig = await sparseStore();
  const [rows, size] = [rig.rows(), sizeOf(rig.disk)];
  rig.disk.capacityBytes = rig.disk.usedBytes + 10_000;
  await assert.rejects(vacuum(rig.tables), { kind: "system", message: /needs up to \d.* KiB/ });
  assert.deepEqual([rig.rows(), sizeOf(rig.disk), leftovers(rig.disk)], [rows, size, []]);
  rig.disk.capacityBytes += 60_000;
  assert.ok((await vacuum(rig.tables)).bytesAfter < size);
});

test("a backup from before a vacuum is brought up to date after it, and shrinks too", async () => {
  for (const options of [{}, { secret: SECRET }]) {
    const rig = await sparseStore(options);
    const where = { disk: rig.disk, ...options };
    await backup(STORE, "/b", where);
    const { bytesAfter } = await vacuum(rig.tables);
    await rig.tables.put(T, "after", "it");
    await backup(STORE, "/b", where);
    assert.equal(sizeOf(rig.disk, "/b"), bytesAfter);
    assert.deepEqual((await verify("/b", where)).problems, []);
    await restore("/b", "/r", where);
    await using restored = await Store.open("/r", where);
    assert.deepEqual(textRows(restored.table("t").scan()), rig.rows());
  }
});

test("the plain copy of a killed vacuum does not outlast an encryption", async () => {
  const rig = await sparseStore();
  const disk = rig.disk.spawn();
  const onProgress = (done: number, total: number) => done === total && rig.disk.kill();
  await assert.rejects(vacuum(rig.tables, { onProgress }));
  assert.notDeepEqual(leftovers(disk), []);
  await encrypt(STORE, SECRET, { disk });
  assert.deepEqual(leftovers(disk), []);
});

test("whenever a vacuum writes page 0, a torn write leaves a header that fits", async () => {
  const rig = await sparseStore();
  const rows = rig.rows();
  const states: MemoryDisk[] = [];
  rig.disk.hook = ({ name, path, position }) => {
    const isPage0 = name === "write" && path === `${STORE}/pages.db` && position === 0;
    if (isPage0) states.push(rig.disk.clone());
  };
  await vacuum(rig.tables);
  assert.ok(states.length > 0);
  for (const state of states) {
    for (const offset of [40, 41]) state.flipBit(`${STORE}/pages.db`, offset, 0);
    assert.deepEqual((await StoreRig.open(state)).rows(), rows);
  }
});
