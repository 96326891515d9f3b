// A restore or a truncation gives a state that the store was in, or says what it lacks.
import assert from "node:assert/strict";
import { backup, MemoryDisk, restore, Store } from "../../src/mod.ts";
import { test } from "../support/cli.ts";
import { crashesDuring } from "../support/stores.ts";
import { contentOf, inStore, KEY, repairAtAnyCost, spoil, textsAt } from "./rig.ts";

function cursorsOf(store: Store) {
  return Object.fromEntries(store.cursors.list().map(({ name, position }) => [name, position]));
}

/** Two inputs, and for each a transaction that appends its result and moves the cursor past it. */
async function handleTwo(store: Store) {
  await store.appendBatch(["in 1", "in 2"]);
  for (const lsn of [1, 2]) {
    await store.transaction((transaction) => {
      transaction.append(`out ${lsn}`);
      transaction.moveCursor("worker", lsn);
    });
  }
}

for (const secret of [undefined, KEY]) {
  for (const checkpoints of [false, true]) {
    const form = `${secret ? "encrypted" : "plain"}, ${
      checkpoints ? "after" : "before"
    } a checkpoint`;
    const options = secret ? { secret, cipher: "xaes-256-gcm" } : {};

    test(`a transaction's cursor move stays or goes with its entries (${form})`, async () => {
      const disk = new MemoryDisk({ seed: 1 });
      const store = await Store.open("/store", { disk, ...options });
      await handleTwo(store);
      // This move builds on the transactions, and would skip their input without them.
      await store.cursors.set("worker", 2);
      if (checkpoints) await store.checkpoint();
      for (const [lsn, cursors] of [[4, { worker: 2 }], [3, { worker: 1 }], [2, {}]]) {
        const copy = disk.clone();
        const { lastLsn, lacks } = await restore("/store", "/new", { disk: copy, secret, to: lsn });
        assert.deepEqual([lastLsn, lacks], [lsn, undefined]);
        await inStore(copy, "/store", (store) => store.truncate(lsn), { secret });
        for (const path of ["/new", "/store"]) {
          assert.equal((await contentOf(copy, path, secret)).lastLsn, lsn);
          assert.deepEqual(await inStore(copy, path, cursorsOf, { secret }), cursors, path);
        }
      }
      await store.close();
    });

    test(`a time restores cursors that were since moved, made or deleted (${form})`, async () => {
      const disk = new MemoryDisk({ seed: 1 });
      const states = await inStore(disk, "/store", async (store) => {
        const states = [];
        const { cursors } = store;
        for (
          const step of [
            () => store.appendBatch(["a", "b", "c"]),
            () => cursors.set("worker", 1),
            () => cursors.set("gone", 2),
            () => cursors.set("worker", 3),
            () => store.rotate(),
            () => cursors.delete("gone"),
            () => cursors.set("worker", 0),
            () => store.append("d"),
            () => cursors.set("new", 4),
          ]
        ) {
          disk.setTime(disk.now() + 1000);
          await step();
          states.push({ until: disk.now(), cursors: cursorsOf(store) });
        }
        if (checkpoints) await store.checkpoint();
        return states;
      }, options);
      for (const [at, { until, cursors }] of states.entries()) {
        const { lacks } = await restore("/store", `/new${at}`, { disk, secret, until });
        await contentOf(disk, `/new${at}`, secret);
        const found = await inStore(disk, `/new${at}`, cursorsOf, { secret });
        assert.deepEqual([found, lacks], [cursors, undefined]);
      }
    });
  }
}

test("a power cut in a truncation never parts a checkpointed move from its entries", async () => {
  const disk = new MemoryDisk({ seed: 1 });
  await inStore(disk, "/store", async (store) => {
    await handleTwo(store);
    await store.checkpoint();
    for (const crashed of await crashesDuring(disk, () => store.truncate(3))) {
      await inStore(crashed, "/store", (again) => {
        assert.equal(cursorsOf(again).worker, again.lastLsn - 2);
      });
    }
  });
});

test("a cursor whose earlier move has left the log goes to its start, and is named", async () => {
  const disk = new MemoryDisk({ seed: 1 });
  await inStore(disk, "/store", async (store) => {
    await store.append("done");
    await store.cursors.set("worker", 1);
    await store.checkpoint();
    await store.trim("all");
    await store.appendBatch(["in 2", "in 3"]);
    await store.transaction((transaction) => {
      transaction.append("out");
      transaction.moveCursor("worker", 3);
    });
    await store.checkpoint();
    const reports = [await restore("/store", "/new", { disk, to: 3 }), await store.truncate(3)];
    for (const { lacks } of reports) {
      assert.deepEqual(lacks.map(({ kind, cursor, lsn }) => [kind, cursor, lsn]), [
        ["cursor", "worker", 1],
      ]);
    }
  });
  for (const path of ["/new", "/store"]) {
    assert.deepEqual(await inStore(disk, path, cursorsOf), { worker: 1 });
  }
});

/** The delete of a row is checkpointed, and then a repair loses its record. */
async function lostDelete() {
  const disk = new MemoryDisk({ seed: 1 });
  await inStore(disk, "/store", async (store) => {
    await store.append("kept");
    await store.table("t").put("leaver", "admin");
    await backup("/store", "/early", { disk });
    await store.rotate();
    await store.table("t").delete("leaver");
    await store.append("later");
    await store.rotate();
    await store.append("last");
    await store.checkpoint();
  });
  await backup("/store", "/late", { disk });
  const [, file] = disk.list("/store/wal").sort();
  const open = disk.open(`/store/wal/${file}`, "update");
  open.write(Buffer.from("####"), 270);
  open.close();
  await repairAtAnyCost(disk, "/store");
  return disk;
}

test("a restore across lost table changes says so, and does not then replace a backup", async () => {
  const disk = await lostDelete();
  const { lacks } = await restore("/early", "/new", { disk, archive: "/store" });
  assert.deepEqual(lacks.map(({ kind, lsn, lastLsn }) => [kind, lsn, lastLsn]), [
    ["table-changes", 5, 7],
  ]);
  await assert.rejects(backup("/new", "/early", { disk }), { code: "only-copy" });
  const rebuilt = await restore("/store", "/rebuilt", { disk, rebuildTables: true });
  assert.equal(rebuilt.lacks[0].kind, "table-changes");
  assert.equal(
    (await restore("/early", "/before", { disk, archive: "/store", to: 4 })).lacks,
    undefined,
  );
  assert.equal((await restore("/store", "/after", { disk })).lacks[0].kind, "entries");
});

test("a backup's good segment is preferred to one that a repair has since cut", async () => {
  const disk = await lostDelete();
  assert.equal((await restore("/late", "/new", { disk, archive: "/store" })).lacks, undefined);
  assert.deepEqual(await contentOf(disk, "/new"), await contentOf(disk, "/late"));
});

test("a lost cursor move is reported, though it took no LSN", async () => {
  const disk = new MemoryDisk({ seed: 1 });
  await inStore(disk, "/store", async (store) => {
    await store.append("a");
    await backup("/store", "/backup", { disk });
    await store.cursors.set("worker", 1);
    await store.append("b");
    await store.checkpoint();
  });
  spoil(disk, "/store/wal", "worker");
  await repairAtAnyCost(disk, "/store");
  const { lacks } = await restore("/backup", "/new", { disk, archive: "/store" });
  assert.deepEqual(lacks.map(({ kind }) => kind), ["cursor-moves"]);
  assert.deepEqual(await textsAt(disk, "/new"), ["a", "b"]);
});
