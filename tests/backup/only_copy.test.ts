// A routine backup must not cost what only the earlier one holds, and must cost little otherwise.
import assert from "node:assert/strict";
import { backup, MemoryDisk, restore } from "../../src/mod.ts";
import { test } from "../support/cli.ts";
import { copyTree, filesIn, inStore, removeTree, repairAtAnyCost, spoil, textsAt } from "./rig.ts";

function append(disk: MemoryDisk, path: string, ...texts: string[]) {
  return inStore(disk, path, async (store) => {
    for (const text of texts) await store.append(text);
  });
}

/** /weekly and /twin hold Monday, and /daily holds Tuesday and Wednesday too. */
async function week() {
  const disk = new MemoryDisk({ seed: 1 });
  await append(disk, "/store", "monday");
  await backup("/store", "/weekly", { disk });
  copyTree(disk, "/store", "/twin");
  await append(disk, "/store", "tuesday", "wednesday");
  await backup("/store", "/daily", { disk });
  return disk;
}

function replaceStore(disk: MemoryDisk, copy: string) {
  removeTree(disk, "/store");
  copyTree(disk, copy, "/store");
}

async function assertNeedsOverwrite(disk: MemoryDisk, source: string, message: RegExp) {
  const before = filesIn(disk, "/daily");
  await assert.rejects(backup(source, "/daily", { disk }), { code: "only-copy", message });
  assert.deepEqual(filesIn(disk, "/daily"), before);
  await backup(source, "/daily", { disk, overwrite: true });
  assert.deepEqual(await textsAt(disk, "/daily"), await textsAt(disk, source));
  await append(disk, source, "and so on");
  await backup(source, "/daily", { disk });
}

const SETBACKS: Record<string, (disk: MemoryDisk) => unknown> = {
  "a restore from an older backup": (disk) => {
    removeTree(disk, "/store");
    return restore("/weekly", "/store", { disk });
  },
  "a truncation": (disk) => inStore(disk, "/store", (store) => store.truncate(1)),
  "a rollback": (disk) => replaceStore(disk, "/twin"),
  "a rollback and an erasure": (disk) => {
    replaceStore(disk, "/twin");
    return inStore(disk, "/store", (store) => store.erase([1]));
  },
};

for (const [name, setBack] of Object.entries(SETBACKS)) {
  test(`after ${name} the newer backup stays, however far the store has got`, async () => {
    for (const count of [0, 2, 5]) {
      const disk = await week();
      await setBack(disk);
      await append(disk, "/store", ...Array(count).fill("another"));
      await assertNeedsOverwrite(disk, "/store", /holds LSNs 2 to 3/);
    }
  });
}

test("a backup keeps what a repair has lost, even in an older segment", async () => {
  const disk = await week();
  await inStore(disk, "/store", (store) => store.rotate());
  await append(disk, "/store", "thursday");
  await backup("/store", "/daily", { disk });
  spoil(disk, "/store/wal", "tuesday");
  await repairAtAnyCost(disk, "/store");
  await assertNeedsOverwrite(disk, "/store", /holds LSN 2, which \/store lost in a repair/);
});

test("a backup keeps the rows that a repair has lost", async () => {
  const disk = await week();
  await inStore(disk, "/store", async (store) => {
    await store.table("t").put("only", "copy");
    await store.checkpoint();
    await store.trim("all");
  });
  await backup("/store", "/daily", { disk });
  for (let offset = 4200; offset < 4210; offset++) disk.flipBit("/store/pages.db", offset);
  await repairAtAnyCost(disk, "/store");
  await assertNeedsOverwrite(disk, "/store", /may hold rows or cursors that \/store has lost/);
});

test("a plain copy is not taken for the store once their logs no longer overlap", async () => {
  const disk = await week();
  await append(disk, "/twin", "a", "b", "c");
  await inStore(disk, "/twin", (store) => store.trim("all"));
  replaceStore(disk, "/twin");
  await assertNeedsOverwrite(disk, "/store", /cannot be shown to hold an earlier state/);
});

test("a copy from before an erasure does not bring the entry back into the backup", async () => {
  const disk = await week();
  copyTree(disk, "/store", "/before");
  await inStore(disk, "/store", (store) => store.erase([2]));
  await backup("/store", "/daily", { disk });
  await assertNeedsOverwrite(disk, "/before", /has had entries erased/);
});

test("a truncation that overtakes a running backup is refused too", async () => {
  const disk = await week();
  await inStore(disk, "/store", async (store) => {
    await store.rotate();
    await store.append("x");
    await store.rotate();
    await store.append("y");
    let cut;
    const progress = () => void (cut ??= store.truncate(1));
    await assert.rejects(backup("/store", "/daily", { disk, progress }), { code: "only-copy" });
    await cut;
  });
  assert.deepEqual(await textsAt(disk, "/daily"), ["monday", "tuesday", "wednesday"]);
});

test("what costs the backup nothing that was wanted needs no flag", async () => {
  const disk = await week();
  const nights = [
    () =>
      inStore(disk, "/store", async (store) => {
        for (let round = 0; round < 40; round++) {
          await store.append("kept");
          await store.truncate(await store.append("dropped") - 1);
        }
      }),
    async () => {
      await append(disk, "/store", "short-lived", "after");
      spoil(disk, "/store/wal", "short-lived");
      await repairAtAnyCost(disk, "/store");
    },
    () => {
      removeTree(disk, "/store");
      return restore("/daily", "/store", { disk });
    },
    () => inStore(disk, "/store", (store) => store.erase([2])),
    () => inStore(disk, "/store", (store) => store.trim(3)),
    () => inStore(disk, "/store", (store) => store.trim("all")),
  ];
  for (const night of [...nights, nights[0], nights[0]]) {
    await night();
    await append(disk, "/store", "more");
    await backup("/store", "/daily", { disk });
    assert.deepEqual(await textsAt(disk, "/daily"), await textsAt(disk, "/store"));
  }
});

test("a repeat backup reads what changed, and a full one reads it all", async () => {
  const disk = new MemoryDisk({ seed: 1 });
  await inStore(disk, "/store", async (store) => {
    for (let n = 0; n < 230; n++) await store.append("x".repeat(50_000));
  }, { settings: { segmentSize: 3_000_000 } });
  await backup("/store", "/daily", { disk });
  const bytesRead = async (full: boolean) => {
    await append(disk, "/store", "one more");
    let bytes = 0;
    disk.hook = ({ name, path, position = 0, length = 0 }) => {
      if (name !== "read") return;
      bytes += Math.min(length, Math.max(0, (sizes.get(path) ?? Infinity) - position));
    };
    await backup("/store", "/daily", { disk, full });
    disk.hook = undefined;
    return bytes;
  };
  const files = { ...filesIn(disk, "/store"), ...filesIn(disk, "/daily") };
  const sizes = new Map(Object.keys(files).map((path) => [path, disk.stat(path)!.size]));
  const [repeat, full] = [await bytesRead(false), await bytesRead(true)];
  assert.ok(repeat < 1_000_000 && full > 11_000_000, `${repeat} and ${full} bytes`);
});
