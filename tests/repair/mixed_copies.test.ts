// Files from a diverged copy, or from the store's own past, that agree with some of the others.
import assert from "node:assert/strict";
import { readSmallFile, writeNewFile } from "../../src/io/files.ts";
import { backup, MemoryDisk, repair, verify } from "../../src/mod.ts";
import { test } from "../support/cli.ts";
import {
  AGREE,
  COPY,
  copyStore,
  entriesOf,
  filesOf,
  rotLsn,
  rowsOf,
  SECRET,
  segmentsOf,
  STORE,
  withStore,
} from "../support/damaged_stores.ts";

const BACKUP = "/backup";
const CONTROLS = [`${STORE}/control`, `${STORE}/control.copy`];
const HEAD = `${STORE}/head`;

/** A store on a disk of its own, with short ways to write to it, harm it and mend it. */
class Scene {
  disk = new MemoryDisk({ seed: 11 });

  constructor(readonly secret = undefined) {}

  use(work, path = STORE) {
    return withStore(this.disk, { secret: this.secret }, work, path);
  }

  /** Appends each word by itself, and starts a new segment at each "|". */
  async write(words, path = STORE) {
    await this.use(async (store) => {
      for (const word of words.split(" ")) {
        this.disk.setTime(this.disk.now() + 1);
        await (word === "|" ? store.rotate() : store.append(word));
      }
    }, path);
    return this;
  }

  takeFromCopy(...paths) {
    for (const path of paths) {
      writeNewFile(this.disk, path, readSmallFile(this.disk, path.replace(STORE, COPY), 2 ** 30));
    }
  }

  remove(...paths) {
    for (const path of paths) this.disk.remove(path);
  }

  backup() {
    return backup(STORE, BACKUP, { disk: this.disk });
  }

  repair(options = {}) {
    return repair(STORE, { disk: this.disk, secret: this.secret, ...AGREE, ...options });
  }

  async problems() {
    return (await verify(STORE, { disk: this.disk })).problems.map(({ kind }) => kind);
  }

  async texts() {
    return [...(await this.use(entriesOf)).values()].join(" ");
  }

  async doubts(options = {}) {
    const { doubts } = await this.repair({ dryRun: true, ...options });
    return doubts.map(({ description }) => description).join("\n");
  }
}

/** Stops an erasure after its commit, when it has moved this many segments into place. */
async function interruptErasure(scene, lsns, moved) {
  const { disk } = scene;
  const rename = disk.rename.bind(disk);
  let moves = 0;
  disk.rename = (from, to) => {
    if (from.endsWith(".wal") && ++moves > moved) throw new Error("killed");
    rename(from, to);
  };
  await assert.rejects(scene.use((store) => store.erase(lsns)));
  disk.rename = rename;
}

test("the control files of a trimmed copy cost no segment", async () => {
  for (const secret of [undefined, SECRET]) {
    const scene = await new Scene(secret).write("a b | c");
    copyStore(scene.disk);
    await scene.write("mine");
    await scene.use((twin) => twin.trim(3), COPY);
    scene.takeFromCopy(...CONTROLS);
    assert.deepEqual(await scene.problems(), ["bad-control"]);
    await assert.rejects(scene.write("refused"), { code: "bad-control" });
    await scene.repair({ maxLoss: 0 });
    await scene.write("more");
    assert.equal(await scene.texts(), "a b c mine more");
  }
});

test("entries that a copy's control files may be hiding are named", async () => {
  const scene = await new Scene().write("a b c");
  copyStore(scene.disk);
  await scene.use((twin) => twin.trim(3), COPY);
  scene.takeFromCopy(...CONTROLS);
  const { warnings } = await verify(STORE, { disk: scene.disk });
  assert.match(warnings[0].message, /the trim that hides LSNs 1 to 2/);
});

test("a segment that follows the end which the head states is in doubt", async () => {
  const scene = await new Scene().write("a");
  copyStore(scene.disk);
  await scene.write("mine");
  await scene.write("theirs | alien", COPY);
  scene.takeFromCopy(segmentsOf(scene.disk, COPY)[1].replace(COPY, STORE));
  assert.match(await scene.doubts(), /^LSNs from 3, .* the head says that the log ends before/);
});

test("a copy that differs just before the damage supplies nothing", async () => {
  const scene = await new Scene().write("a |");
  copyStore(scene.disk);
  await scene.write("mine1 | mine2");
  await scene.write("them1 | them2", COPY);
  scene.takeFromCopy(HEAD);
  await assert.rejects(scene.repair({ from: COPY }), { code: "wrong-copy" });
  scene.remove(HEAD);
  assert.equal(await scene.texts(), "a mine1 mine2");
});

test("with the control files lost, a backup from before an erasure does not undo it", async () => {
  for (const secret of [undefined, SECRET]) {
    const scene = await new Scene(secret).write("a | secret b | c");
    await scene.backup();
    await scene.use((store) => store.erase([2]));
    scene.remove(...CONTROLS, segmentsOf(scene.disk)[1]);
    // An encrypted store needs the backup for its key, so there the repair goes ahead.
    if (!secret) await assert.rejects(scene.repair({ from: BACKUP }), /since been erased/);
    await scene.repair({ from: secret && BACKUP });
    assert.equal(await scene.texts(), "a c");
  }
});

test("old control files beside an old segment leave an erasure in doubt", async () => {
  for (const erased of [[2], [2, 3]]) {
    const scene = await new Scene().write("a secret | b | c");
    copyStore(scene.disk);
    for (const lsn of erased) await scene.use((store) => store.erase([lsn]));
    scene.takeFromCopy(...CONTROLS);
    assert.equal(await scene.doubts(), "");
    scene.takeFromCopy(segmentsOf(scene.disk)[0]);
    assert.match(await scene.doubts(), /holds erased entries/);
  }
});

test("old control files over a rewrite that was killed half way leave it in doubt", async () => {
  const scene = await new Scene().write("secret a | secret b | c");
  copyStore(scene.disk);
  await interruptErasure(scene, [1, 3], 1);
  scene.takeFromCopy(...CONTROLS);
  assert.ok((await scene.problems()).includes("stale-control"));
  assert.match(await scene.doubts(), /was under way/);
});

test("a segment from before an erasure is kept only if it may be an only copy", async () => {
  for (const from of [BACKUP, undefined]) {
    const scene = await new Scene().write("a secret | b");
    copyStore(scene.disk);
    await scene.use((store) => store.erase([2]));
    await scene.backup();
    scene.takeFromCopy(segmentsOf(scene.disk)[0]);
    const { notes } = await scene.repair({ from });
    const isKept = [...filesOf(scene.disk).values()].some((bytes) => bytes.includes("secret"));
    assert.equal(await scene.texts(), from ? "a b" : "b");
    assert.equal(isKept, !from);
    assert.equal(notes.some((note) => note.includes("were erased")), !from);
  }
});

test("a filled gap brings back the cursor move that ended the log", async () => {
  for (const more of ["c d", "|"]) {
    const scene = await new Scene().write("a b");
    await scene.use((store) => store.cursors.set("reader", 1));
    await scene.write(more === "|" ? more : `| ${more}`);
    const lsn = await scene.use(async (store) => {
      await store.cursors.set("reader", store.lastLsn);
      return store.lastLsn;
    });
    const cursors = await scene.use((store) =>
      store.cursors.list().map(({ position }) => position)
    );
    assert.deepEqual(cursors, [lsn]);
    await scene.backup();
    scene.remove(segmentsOf(scene.disk)[1]);
    await scene.repair();
    await scene.repair({ from: BACKUP, maxLoss: 0 });
    assert.deepEqual(
      await scene.use((store) => store.cursors.list().map(({ position }) => position)),
      cursors,
    );
  }
});

test("a copy completes a batch that was kept in part, even if that part has rotted", async () => {
  const entries = Array.from({ length: 250 }, (_, index) => String(index).padEnd(1000, "."));
  for (const secret of [undefined, SECRET]) {
    for (const [lost, rotten] of [[100], [2], [251], [100, 2], [100, 251], [2, 251]]) {
      const scene = await new Scene(secret).write("first");
      await scene.use((store) => store.appendBatch(entries));
      await scene.write("last");
      copyStore(scene.disk);
      await rotLsn(scene.disk, lost);
      await scene.repair({ keepPartial: true });
      if (rotten) await rotLsn(scene.disk, rotten);
      await scene.repair({ from: COPY, maxLoss: 0 });
      assert.ok(await scene.texts() === `first ${entries.join(" ")} last`, `${lost} ${rotten}`);
    }
  }
});

test("with the head and the newest segment lost, a copy says where the log ended", async () => {
  for (const from of [BACKUP, COPY]) {
    const scene = await new Scene().write("a b | c d");
    await scene.backup();
    copyStore(scene.disk);
    scene.remove(HEAD, segmentsOf(scene.disk)[1]);
    const { lostRecords } = await scene.repair({ from });
    assert.equal(await scene.texts(), "a b c d");
    // Nothing shows that a plain copy was not written to separately.
    assert.equal(lostRecords, from === COPY ? 2 : 0);
  }
});

test("a backup brings back rows that an earlier repair lost, under later changes", async () => {
  const scene = new Scene();
  await scene.use(async (store) => {
    for (const key of ["kept", "changed", "deleted"]) await store.table("t").put(key, "old");
    await store.rotate();
    await store.checkpoint();
    await store.trim(store.lastLsn + 1);
  });
  await scene.backup();
  scene.remove(...["db", "shadow", "staging"].map((name) => `${STORE}/pages.${name}`));
  assert.equal((await scene.repair()).lostRecords, Infinity);
  await scene.use(async (store) => {
    await store.table("t").put("changed", "new");
    await store.table("t").put("deleted", "new");
    await store.table("t").delete("deleted");
  });
  await scene.repair({ from: BACKUP, maxLoss: 0 });
  assert.deepEqual([...await scene.use(rowsOf)], [["changed", "new"], ["kept", "old"]]);
  assert.equal((await scene.repair({ from: BACKUP })).changed, false);
});

test("with the control files lost, a copy shows that the page file is too old", async () => {
  const scene = await new Scene().write("a");
  const oldPages = [...filesOf(scene.disk)].filter(([path]) => path.includes("/pages."));
  await scene.use(async (store) => {
    await store.table("t").put("key", "value");
    await store.rotate();
    await store.trim("all");
  });
  await scene.write("b");
  await scene.backup();
  for (const [path, bytes] of oldPages) writeNewFile(scene.disk, path, bytes);
  scene.remove(...CONTROLS);
  await scene.repair({ from: BACKUP });
  assert.deepEqual([...await scene.use(rowsOf)], [["key", "value"]]);
});

test("the empty segment that a truncating repair leaves can be lost at no cost", async () => {
  const scene = await new Scene().write("a | b | c | d | e");
  await scene.use((store) => store.table("t").put("key", "old"));
  await rotLsn(scene.disk, 2);
  await scene.repair({ truncate: true });
  await scene.use((store) => store.checkpoint());
  const newest = segmentsOf(scene.disk).at(-1);
  scene.remove(newest);
  await scene.use((store) => store.table("t").put("key", "new"));
  assert.equal(segmentsOf(scene.disk).at(-1), newest);
  assert.deepEqual([...await scene.use(rowsOf)], [["key", "new"]]);
});

test("a copy's later control file does not undo a rewrite that is committed here", async () => {
  const scene = await new Scene().write("secret a | b");
  await interruptErasure(scene, [1], 0);
  copyStore(scene.disk);
  await scene.use((twin) => twin.configure({ maxSegments: 9 }), COPY);
  scene.takeFromCopy(CONTROLS[0]);
  await scene.repair({ maxLoss: 0 });
  assert.equal(await scene.texts(), "a b");
});

test("a copy's page file that went further in a removed segment is seen", async () => {
  const scene = await new Scene().write("a");
  copyStore(scene.disk);
  await scene.use(async (twin) => {
    await twin.table("t").put("key", "theirs");
    await twin.checkpoint();
  }, COPY);
  await scene.write("|");
  await scene.use(async (store) => {
    await store.trim("all");
    await store.table("t").put("key", "ours");
    await store.append("b");
  });
  scene.takeFromCopy(`${STORE}/pages.db`, `${STORE}/pages.shadow`);
  assert.deepEqual(await scene.problems(), ["page-position"]);
  await scene.repair();
  assert.deepEqual([...await scene.use(rowsOf)], [["key", "ours"]]);
});

test("rebuilt control files still show that a cursor has missed entries", async () => {
  for (const from of [BACKUP, undefined]) {
    const scene = await new Scene().write("a b | c");
    await scene.use(async (store) => {
      await store.cursors.set("slow", 1);
      await store.trim(3);
    });
    await scene.backup();
    scene.remove(...CONTROLS);
    await scene.repair({ from });
    const [{ missed }] = await scene.use((store) => store.cursors.list());
    assert.deepEqual(missed, { firstLsn: 2, lastLsn: 2 });
  }
});
