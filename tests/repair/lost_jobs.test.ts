// A repair may repeat a job, but it never skips one.
import assert from "node:assert/strict";
import { newCursor, readCursor, writeCursor } from "../../src/engine/cursor_rows.ts";
import { JobRows } from "../../src/engine/job_rows.ts";
import { readSmallFile, writeNewFile } from "../../src/io/files.ts";
import { readControl } from "../../src/log/format/control.ts";
import { MemoryDisk, repair, Store, verify } from "../../src/mod.ts";
import { Tables } from "../../src/tables/tables.ts";
import { test } from "../support/cli.ts";
import {
  AGREE,
  COPY,
  copyStore,
  framesOf,
  rotLsn,
  SECRET,
  spoil,
  STORE,
  withStore,
} from "../support/damaged_stores.ts";

const CONTROLS = [`${STORE}/control`, `${STORE}/control.copy`];

/** Does `work` on the system rows, as one commit of a store in format 2. */
function withRows(store, work) {
  const engine = Store.engineOf(store);
  return engine.write(engine.permit(), (writer) => {
    writer.useFormat2();
    const rows = engine.component(Tables).system(writer);
    return work(rows, new JobRows(rows, "worker"), engine.log);
  });
}

/** Moves the cursor as a worker does, leaving a dead job behind if `dead` is given. */
function pass(store, position, dead?) {
  return withRows(store, (rows, jobs, log) => {
    writeCursor(log, rows, {
      ...readCursor(log, rows, "worker") ?? newCursor(log, "worker"),
      position,
    });
    if (!dead) return;
    jobs.put({
      state: "dead",
      lsn: dead,
      count: 1,
      topic: "default",
      timeUs: 0,
      attempts: 1,
      hasData: true,
    });
    jobs.putData(dead, Buffer.from(`job ${dead}`));
  });
}

function stateOf(disk, secret?) {
  return withStore(disk, { secret }, (store) =>
    withRows(store, (rows, jobs, log) => ({
      position: readCursor(log, rows, "worker")?.position,
      dead: jobs.list("dead").map(({ lsn }) => lsn).toArray(),
    })));
}

/** Six entries, of which the first and the fourth are dead. It spoils the frame of the fourth's row. */
async function storeWithLostRow(secret?) {
  const disk = new MemoryDisk({ seed: 2 });
  await withStore(disk, { secret, settings: { autoCheckpoint: 0 } }, async (store) => {
    for (let lsn = 1; lsn <= 6; lsn++) await store.append(`job ${lsn}`);
    await pass(store, 2, 1);
    await pass(store, 4, 4);
    await pass(store, 6);
  });
  copyStore(disk);
  const { file, offset, length } = (await framesOf(disk)).at(-2);
  spoil(disk, file, offset + length - 1);
  return disk;
}

async function problemsOf(disk, secret?) {
  return (await verify(STORE, { disk, secret })).problems.map(({ kind }) => kind);
}

test("a lost job row moves its cursor back to where it was before, and is named", async () => {
  const disk = await storeWithLostRow();
  const { lostRows, actions } = await repair(STORE, { disk, ...AGREE });
  assert.match(lostRows[0].description, /the states of jobs/);
  assert.equal(actions.at(-1).message, 'move cursor "worker" back from LSN 6 to 2');
  assert.deepEqual(await stateOf(disk), { position: 2, dead: [1] });
  assert.deepEqual(await problemsOf(disk), []);
});

test("a copy that has the job row leaves the cursor alone", async () => {
  const disk = await storeWithLostRow();
  await repair(STORE, { disk, from: COPY, maxLoss: 0 });
  assert.deepEqual(await stateOf(disk), { position: 6, dead: [1, 4] });
});

test("without the key, the move is left to the next repair", async () => {
  const disk = await storeWithLostRow(SECRET);
  await repair(STORE, { disk, ...AGREE });
  assert.ok((await problemsOf(disk, SECRET)).includes("lost-jobs"));
  await repair(STORE, { disk, secret: SECRET });
  assert.deepEqual(await stateOf(disk, SECRET), { position: 2, dead: [1] });
});

test("a power cut at any sync of the repair does not keep the cursor from moving back", async () => {
  const disk = await storeWithLostRow();
  const crashes = [];
  disk.hook = ({ name }) => void (name === "sync" && crashes.push(disk.crash(crashes.length)));
  await repair(STORE, { disk, ...AGREE });
  assert.ok(crashes.length > 5);
  for (const crashed of crashes) {
    await repair(STORE, { disk: crashed, ...AGREE });
    assert.deepEqual(await stateOf(crashed), { position: 2, dead: [1] });
  }
});

test("lost pages move the cursor to the start, but not past the only copy of a job", async () => {
  for (
    const [lostLsn, expected] of [[0, { position: 1, dead: [] }], [3, { position: 3, dead: [3] }]]
  ) {
    const disk = new MemoryDisk({ seed: 2 });
    await withStore(disk, {}, async (store) => {
      await store.append("job 1");
      await pass(store, 1, 1);
      await store.rotate();
      await store.trim("all");
      for (let lsn = 2; lsn <= 4; lsn++) await store.append(`job ${lsn}`);
      await pass(store, 4, 3);
    });
    if (lostLsn) await rotLsn(disk, lostLsn);
    for (const name of ["db", "shadow", "staging"]) disk.remove(`${STORE}/pages.${name}`);
    const { notes } = await repair(STORE, { disk, ...AGREE });
    assert.match(notes.join(), /dead job whose entry has left the log is gone/);
    assert.deepEqual(await stateOf(disk), expected);
  }
});

test("control files that are lost or from before format 2 are raised to it again", async () => {
  const steps = [
    (store) => pass(store, 1, 1),
    (store) => store.append("later", { delayMs: 60_000 }),
    (store) => pass(store, 1, 1).then(() => store.rotate()).then(() => store.trim("all")),
  ];
  for (const step of steps) {
    for (const areLost of [true, false]) {
      const disk = new MemoryDisk({ seed: 2 });
      await withStore(disk, {}, (store) => store.append("job 1"));
      const old = readSmallFile(disk, CONTROLS[0], 2 ** 20);
      await withStore(disk, {}, step);
      for (const path of CONTROLS) areLost ? disk.remove(path) : writeNewFile(disk, path, old);
      if (!areLost) assert.ok((await problemsOf(disk)).includes("old-format"));
      await repair(STORE, { disk, ...AGREE });
      assert.equal(readControl(disk, STORE).control.format, 2);
    }
  }
});
