import assert from "node:assert/strict";
import { archiveSegments } from "../../src/backup/archive/archive.ts";
import { unlockKey } from "../../src/crypto/keys.ts";
import { CIPHERS, type Secret } from "../../src/crypto/encryption.ts";
import { verify } from "../../src/inspect/verify.ts";
import { MemoryDisk } from "../../src/io/memory/memory_disk.ts";
import { readControl } from "../../src/log/format/control.ts";
import { rebuildIndex } from "../../src/log/write/indexer.ts";
import { Store } from "../../src/mod.ts";
import { decrypt, encrypt, rekey } from "../../src/rewrite/convert.ts";
import { Engine } from "../../src/engine/engine.ts";
import { test } from "../support/cli.ts";
import {
  assertSound,
  contentOf,
  filesOf,
  KEY,
  markedFiles,
  markedStore,
  MARKER,
  NEW_KEY,
  segmentsOf,
  STORE,
} from "../support/marked_store.ts";

const [XCHACHA, XAES] = CIPHERS;
const WRONG_KEY = { key: Buffer.alloc(32, 9) };

function withoutHead(disk: MemoryDisk) {
  return [...filesOf(disk)].filter(([name]) => name !== "head");
}

for (const [cipher, other] of [[XCHACHA, XAES], [XAES, XCHACHA]] as const) {
  for (const compress of ["none", "zstd"] as const) {
    test(`a store reads the same through each conversion: ${cipher}, ${compress}`, async () => {
      const disk = await markedStore({ settings: { compress } });
      const content = await contentOf(disk);
      assert.equal(content.entries.length, 4);
      const check = async (secret?: Secret) => {
        assert.deepEqual(await contentOf(disk, secret), content);
        await assertSound(disk, secret);
        if (secret) assert.deepEqual(markedFiles(disk), []);
      };

      const report = await encrypt(STORE, KEY, { disk, cipher });
      assert.deepEqual([report.changed, report.cipher, report.lastLsn], [
        true,
        cipher,
        content.lastLsn,
      ]);
      await check(KEY);
      await rekey(STORE, KEY, NEW_KEY, { disk });
      await check(NEW_KEY);
      await assert.rejects(contentOf(disk, KEY), { kind: "key" });
      const anew = await rekey(STORE, NEW_KEY, KEY, { disk, reencrypt: true, cipher: other });
      assert.equal(anew.cipher, other);
      await check(KEY);
      await assert.rejects(contentOf(disk, NEW_KEY), { kind: "key" });
      assert.equal((await decrypt(STORE, KEY, { disk })).cipher, undefined);
      await check();
    });
  }

  test(`a store made with a key shows nothing, even in a spool: ${cipher}`, async () => {
    const disk = await markedStore({ secret: KEY, cipher });
    assert.deepEqual(markedFiles(disk), []);
    const spooled = new Set<string>();
    const spools: ReturnType<MemoryDisk["open"]>[] = [];
    // A spool loses its name at once, so it is held open from here.
    disk.hook = ({ name, path }) => {
      if (name === "remove" && path.endsWith(".spool") && !spooled.has(path)) {
        spooled.add(path);
        spools.push(disk.open(path, "read"));
      }
    };
    await using store = await Store.open(STORE, { disk, secret: KEY });
    const batch = store.beginBatch({ topic: MARKER });
    for (let count = 0; count < 80; count++) batch.append(MARKER.repeat(9000));
    await batch.commit();
    await store.checkpoint();
    assert.deepEqual(markedFiles(disk), []);
    const bytes = Buffer.alloc(spools[0].size());
    assert.ok(spools[0].read(bytes, 0) > 500_000);
    assert.ok(!bytes.includes(MARKER));
  });
}

test("the search finds the marker in every kind of file of a plain store", async () => {
  const kinds = markedFiles(await markedStore()).map((name) => name.replace(/.*\./, ""));
  assert.deepEqual([...new Set(kinds)].sort(), ["db", "idx", "staging", "torn", "wal"]);
});

test("encrypt takes away the copies that a killed archiver left on their way out", async () => {
  const live = await markedStore();
  let disk = live;
  const engine = await Engine.open(STORE, { disk });
  await archiveSegments(engine, {
    upload: (path) => Promise.resolve(void (path.endsWith(".idx") && (disk = live.clone()))),
  });
  await engine.close();
  assert.ok(markedFiles(disk).some((name) => name.startsWith("outbox/")));
  await encrypt(STORE, KEY, { disk });
  assert.deepEqual(markedFiles(disk), []);
});

test("plain rekey changes only the control files, and leaves the old key in neither", async () => {
  const disk = await markedStore({ secret: KEY });
  const before = filesOf(disk);
  const { wrapped } = readControl(disk, STORE).control!.key!;
  assert.equal((await rekey(STORE, KEY, NEW_KEY, { disk })).bytesRewritten, 0);
  const changed = [...filesOf(disk)].filter(([name, bytes]) => !before.get(name)?.equals(bytes));
  assert.deepEqual(changed.map(([name]) => name), ["control", "control.copy", "head"]);
  assert.ok(changed.every(([, bytes]) => !bytes.includes(wrapped)));
});

test("reencrypt replaces the data key, and plain rekey keeps it", async () => {
  const disk = await markedStore({ secret: KEY });
  const dataKeyOf = (secret: Secret) => {
    const { storeId, key } = readControl(disk, STORE).control!;
    return unlockKey(disk, Buffer.from(storeId, "hex"), key!, secret);
  };
  const probe = (await dataKeyOf(KEY)).encrypt(KEY.key, KEY.key);
  await rekey(STORE, KEY, NEW_KEY, { disk });
  assert.ok((await dataKeyOf(NEW_KEY)).decrypt(probe, KEY.key));
  // As after a crash: the store has the new secret already, but the data key must still go.
  await rekey(STORE, KEY, NEW_KEY, { disk, reencrypt: true });
  assert.equal((await dataKeyOf(NEW_KEY)).decrypt(probe, KEY.key), undefined);
});

test("a wrong key, or a request that does not fit the store, changes nothing", async () => {
  const [sealed, plain] = [await markedStore({ secret: KEY }), await markedStore()];
  const refusals = [
    [sealed, "key", /rekey/, (disk) => encrypt(STORE, WRONG_KEY, { disk })],
    [sealed, "key", /wrong key/, (disk) => decrypt(STORE, WRONG_KEY, { disk })],
    [sealed, "key", /is encrypted/, (disk) => decrypt(STORE, undefined, { disk })],
    [sealed, "key", /wrong key/, (disk) => rekey(STORE, WRONG_KEY, NEW_KEY, { disk })],
    [
      sealed,
      "invalid",
      /--reencrypt/,
      (disk) => encrypt(STORE, KEY, { disk, cipher: XAES }),
    ],
    [
      sealed,
      "invalid",
      /\{ reencrypt: true \}/,
      (disk) => rekey(STORE, KEY, KEY, { disk, cipher: XAES }),
    ],
    [sealed, "invalid", /a secret/, (disk) => rekey(STORE, KEY, { passphrase: "" }, { disk })],
    [plain, "invalid", /a secret/, (disk) => encrypt(STORE, { key: Buffer.of(1) }, { disk })],
    [plain, "key", /walctl encrypt/, (disk) => rekey(STORE, KEY, NEW_KEY, { disk })],
    [plain, "not-a-store", /no store/, (disk) => encrypt("/other", KEY, { disk })],
  ] satisfies [MemoryDisk, string, RegExp, (disk: MemoryDisk) => unknown][];
  for (const [disk, kind, message, attempt] of refusals) {
    const before = filesOf(disk, "/");
    await assert.rejects(attempt(disk), { kind, message });
    assert.deepEqual(filesOf(disk, "/"), before);
  }
});

test("a conversion that is run again finds nothing to do", async () => {
  const disk = await markedStore();
  const twice = async (convert: () => Promise<{ changed: boolean }>) => {
    assert.ok((await convert()).changed);
    const before = withoutHead(disk);
    assert.ok(!(await convert()).changed);
    assert.deepEqual(withoutHead(disk), before);
  };
  await twice(() => encrypt(STORE, KEY, { disk }));
  await twice(() => rekey(STORE, KEY, NEW_KEY, { disk }));
  await twice(() => decrypt(STORE, NEW_KEY, { disk }));
});

test("damage in an old segment or a page stops a conversion, which changes nothing", async () => {
  for (const secret of [undefined, KEY]) {
    const sound = await markedStore({ secret });
    const [oldest, middle] = segmentsOf(sound);
    const harms = [
      (disk: MemoryDisk) => disk.flipBit(oldest, 5000),
      (disk: MemoryDisk) => disk.remove(oldest),
      (disk: MemoryDisk) => disk.remove(middle),
      (disk: MemoryDisk) =>
        disk.flipBit(`${STORE}/pages.db`, disk.stat(`${STORE}/pages.db`)!.size - 99),
    ];
    for (const harm of harms) {
      const disk = sound.clone();
      harm(disk);
      const before = withoutHead(disk);
      const converted = secret ? decrypt(STORE, KEY, { disk }) : encrypt(STORE, KEY, { disk });
      await assert.rejects(converted, { kind: "damaged", message: /walctl repair/ });
      assert.deepEqual(withoutHead(disk), before);
    }
  }
});

test("a gap that was written without the key is never confirmed by a conversion", async () => {
  const disk = new MemoryDisk();
  await (await Store.create(STORE, { disk, secret: KEY })).close();
  const keyless = await Engine.open(STORE, { disk, keyless: true });
  await keyless.rewrite(keyless.permit(), (rewrite) => {
    const builder = rewrite.replacementOf(keyless.log.segments()[0]);
    builder.addGap(4, 2, keyless.log.codec);
    builder.finish();
    rewrite.commit();
  });
  await keyless.close();
  const unconfirmed = { kind: "damaged", code: "unconfirmed-gap", lsn: 1, lastLsn: 3 };
  await assert.rejects(decrypt(STORE, KEY, { disk }), unconfirmed);
  await assert.rejects(rekey(STORE, KEY, NEW_KEY, { disk, reencrypt: true }), unconfirmed);
  await rekey(STORE, KEY, NEW_KEY, { disk });
  await assert.rejects(contentOf(disk, NEW_KEY), unconfirmed);
});

test("on a full disk a conversion says how much room it needs, and plain rekey works", async () => {
  const disk = await markedStore({ secret: KEY });
  const before = withoutHead(disk);
  disk.capacityBytes = disk.usedBytes + 50_000;
  const full = { code: "ENOSPC", message: /second copy of the store \(1\d\d.*nothing was changed/ };
  await assert.rejects(decrypt(STORE, KEY, { disk }), full);
  assert.deepEqual(withoutHead(disk), before);
  disk.capacityBytes = disk.usedBytes;
  assert.ok((await rekey(STORE, KEY, NEW_KEY, { disk })).changed);
});

test("empty, trimmed and freshly rotated stores keep their LSNs", async () => {
  const shapes: ((store: Store) => Promise<unknown>)[] = [
    async () => {},
    (store) => store.append("a").then(() => store.rotate()),
    (store) => store.appendBatch(["a", "b"]).then(() => store.trim("all")),
    (store) => store.appendBatch(["a", "b", "c"]).then(() => store.trim(101)),
  ];
  for (const shape of shapes) {
    const disk = new MemoryDisk();
    const store = await Store.create(STORE, { disk, firstLsn: 100 });
    await shape(store);
    await store.close();
    const content = await contentOf(disk);
    await encrypt(STORE, KEY, { disk });
    assert.deepEqual(await contentOf(disk, KEY), content);
    await assertSound(disk, KEY);
    await using sealed = await Store.open(STORE, { disk, secret: KEY });
    assert.equal(await sealed.append("next"), content.lastLsn + 1);
  }
});

test("a conversion leaves the indexes that a rebuild would, and reports its progress", async () => {
  const disk = new MemoryDisk();
  const settings = { segmentSize: 2_500_000 };
  const store = await Store.create(STORE, { disk, secret: KEY, cipher: XAES, settings });
  for (let batch = 0; batch < 40; batch++) {
    await store.appendBatch(Array(100).fill("x".repeat(1000)), { topic: `t${batch % 3}` });
  }
  await store.close();
  const steps: number[][] = [];
  const { bytesRewritten } = await decrypt(STORE, KEY, {
    disk,
    progress: (...at) => steps.push(at),
  });
  assert.deepEqual(steps.at(-1), [bytesRewritten, bytesRewritten]);
  assert.ok(bytesRewritten > 4e6);
  steps.forEach(([done], at) => {
    const step = done - (steps[at - 1]?.[0] ?? 0);
    assert.ok(step >= 0 && step < 70_000);
  });

  const converted = filesOf(disk);
  assert.equal([...converted.keys()].filter((name) => name.endsWith(".idx")).length, 2);
  const engine = await Engine.open(STORE, { disk });
  assert.ok(!engine.log.hasPending);
  for (const name of engine.log.segments()) rebuildIndex(engine.log, name);
  await engine.close();
  assert.deepEqual(filesOf(disk), converted);
  assert.deepEqual((await verify(disk, STORE)).warnings, []);
});

test("a handle that was open across a conversion writes nothing, in any way", async () => {
  const conversions: [Secret | undefined, (disk: MemoryDisk) => Promise<unknown>][] = [
    [undefined, (disk) => encrypt(STORE, KEY, { disk })],
    [KEY, (disk) => decrypt(STORE, KEY, { disk })],
    [KEY, (disk) => rekey(STORE, KEY, KEY, { disk, reencrypt: true })],
  ];
  for (const [secret, convert] of conversions) {
    const disk = await markedStore({ secret });
    const store = await Store.open(STORE, { disk: disk.spawn(), secret });
    await store.table("t").put("k", "v");
    const [batch, transaction] = [store.beginBatch(), store.begin()];
    batch.append(MARKER);
    transaction.put("t", "k", MARKER);
    await convert(disk);
    const converted = filesOf(disk);
    const writes = [
      () => store.append(MARKER),
      () => batch.commit(),
      () => transaction.commit(),
      () => store.table("t").put("k", MARKER),
      () => store.checkpoint(),
      () => store.rotate(),
      () => store.erase([1]),
      () => store.trim("all"),
    ];
    for (const write of writes) await assert.rejects(write, { kind: "key" });
    await store.close().catch((error) => assert.equal(error.kind, "key"));
    assert.deepEqual(filesOf(disk), converted);
  }
});

test("a handle that was open across a plain rekey goes on, and does not undo it", async () => {
  const disk = await markedStore({ secret: KEY });
  await using store = await Store.open(STORE, { disk: disk.spawn(), secret: KEY });
  await store.append("before");
  await rekey(STORE, KEY, NEW_KEY, { disk });
  await store.configure({ compress: "zstd" });
  await store.append("after");
  assert.equal((await contentOf(disk, NEW_KEY)).entries.at(-1)!.data, "after");
  await assert.rejects(contentOf(disk, KEY), { kind: "key" });
});

test("of two changes of key at once, one fails and the other holds", async () => {
  for (const reencrypt of [false, true]) {
    const disk = await markedStore({ secret: KEY });
    const secrets = [NEW_KEY, WRONG_KEY];
    const outcomes = await Promise.allSettled([
      rekey(STORE, KEY, secrets[0], { disk: disk.spawn() }),
      rekey(STORE, KEY, secrets[1], { disk: disk.spawn(), reencrypt }),
    ]);
    const winners = secrets.filter((_, index) => outcomes[index].status === "fulfilled");
    assert.equal(winners.length, 1);
    await assertSound(disk, winners[0]);
  }
});

test("a conversion waits for readers of the tables, and then gives up", async () => {
  const disk = await markedStore();
  await using store = await Store.open(STORE, { disk: disk.spawn() });
  await store.recover();
  using _snapshot = store.snapshot();
  await assert.rejects(encrypt(STORE, KEY, { disk, waitMs: 50 }), { kind: "locked" });
});
