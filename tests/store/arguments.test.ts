// A call means what its arguments meant when it was made.
import assert from "node:assert/strict";
import { existsSync, mkdirSync, readdirSync, realpathSync } from "node:fs";
import process from "node:process";
import { SeededRandom } from "../../src/io/memory/seeded_random.ts";
import { backup, decrypt, encrypt, rekey, repair, restore, Store, verify } from "../../src/mod.ts";
import { tempDirectory, tempStore, test } from "../support/cli.ts";
import { texts } from "../support/stores.ts";

const keyOf = (byte: number) => ({ key: new Uint8Array(32).fill(byte) });

test("a relative path means the directory in which the call was made", async () => {
  const [home, top] = [process.cwd(), realpathSync(tempDirectory())];
  for (const name of ["here", "elsewhere"]) mkdirSync(`${top}/${name}`);
  function fromHere<T>(call: () => T): T {
    process.chdir(`${top}/here`);
    try {
      return call();
    } finally {
      process.chdir(`${top}/elsewhere`);
    }
  }
  try {
    const store = await fromHere(() => Store.open("data"));
    assert.deepEqual([fromHere(() => store.path), store.path], ["data", `${top}/here/data`]);
    await Promise.all([store.append("a"), store.rotate(), store.append("b"), store.rotate()]);
    await fromHere(() => backup("data", "backup"));
    await store.append("c");
    await store.rotate();
    await fromHere(() => store.archive({ directory: "archive" }));
    await store.close();
    const restored = await fromHere(() => restore("backup", "restored", { archive: "archive" }));
    assert.equal(restored.lastLsn, 3);
    await fromHere(() => repair("data", { from: "backup" }));
    await fromHere(() => encrypt("data", keyOf(1)));
    await fromHere(() => rekey("data", keyOf(1), keyOf(2)));
    await fromHere(() => decrypt("./data/", keyOf(2)));
    const { ok, entries } = await fromHere(() => verify("data"));
    assert.deepEqual([ok, entries], [true, 3]);
    assert.deepEqual(readdirSync(`${top}/elsewhere`), []);
  } finally {
    process.chdir(home);
  }
});

test("a secret that is empty or misplaced never makes a plain store", async () => {
  const path = tempStore();
  const mistakes: unknown[] = [
    ...["", null, false, 0, "words", {}, { passphrase: "" }].map((secret) => ({ secret })),
    ...["passphrase", "password", "key", "keyFile", "encryptionKey", "Secret", "encrypted"]
      .map((name) => ({ [name]: "open sesame" })),
    { passphrase: "" },
    "open sesame",
    keyOf(1).key,
  ];
  for (const options of mistakes) {
    for (const open of [Store.open, Store.create]) {
      await assert.rejects(open(path, options as never), (error) => {
        return error.kind === "invalid" && !error.message.includes("sesame");
      });
    }
    assert.equal(existsSync(path), false);
  }
  await (await Store.open(path, { secret: undefined, colour: "blue" } as never)).close();
});

test("options and keys may be changed as soon as open or encrypt has been called", async () => {
  const [first, second] = [tempStore(), tempStore()];
  const options = { secret: keyOf(1), settings: { maxSegments: 7 } };
  const opening = Store.open(first, options);
  options.secret.key.fill(0);
  options.settings.maxSegments = 9;
  await (await opening).close();
  await using store = await Store.open(first, { secret: keyOf(1) });
  assert.equal(store.settings.maxSegments, 7);

  await (await Store.create(second)).close();
  const secret = keyOf(2);
  const encrypting = encrypt(second, secret);
  secret.key.fill(0);
  await encrypting;
  await (await Store.open(second, { secret: keyOf(2) })).close();
});

test("a batch keeps every entry whole, whatever their lengths and bytes", async () => {
  await using store = await Store.open(tempStore());
  const random = new SeededRandom(1);
  const entries = Array.from({ length: 3000 }, () => {
    const data = Buffer.alloc(random.below([2, 100, 1100, 300_000][random.below(301) / 100 | 0]));
    random.fill(data);
    return data;
  });
  assert.deepEqual(await store.appendBatch(entries), { firstLsn: 1, lastLsn: 3000 });
  assert.deepEqual([...store.entries().map(({ data }) => data)], entries);
  assert.equal((await verify(store.path)).ok, true);
});

test("buffers, lists and options may be reused as soon as a call has been made", async () => {
  await using store = await Store.open(tempStore());
  const data = Buffer.from("a");
  function* refilled() {
    for (const letter of "cd") yield data.fill(letter);
  }
  const options = { topic: "first", principal: "ada", ifAbsent: true, limit: 1 };
  const [list, lsns, changes] = [[data], [1], { maxSegments: 7 }];
  const expected = Buffer.from("old");
  const calls = [
    store.append("erased"),
    store.append(data, options),
    (data.fill("b"), store.appendBatch(list, options)),
    store.appendBatch(refilled(), options),
    store.erase(lsns),
    store.configure(changes),
    store.transaction((transaction) => transaction.append("e", { topic: "first" }), options),
    store.table("t").put("k", "old", options),
    store.table("t").put("k", "new", { ifValue: expected }),
    store.cursors.consume("w", () => {}, options),
  ];
  const refused = assert.rejects(store.table("t").put("k", "", options), { kind: "condition" });
  for (const buffer of [data, expected]) buffer.fill(0);
  Object.assign(options, { topic: "second", principal: "bob", ifAbsent: false, limit: 9 });
  [list.length, lsns[0], changes.maxSegments] = [0, 2, 9];
  const results = await Promise.all([...calls, refused]);
  assert.deepEqual(texts(store.entries()), ["a", "b", "c", "d", "e"]);
  for (const { topic, principal } of store.entries()) {
    assert.deepEqual([topic, principal], ["first", "ada"]);
  }
  assert.deepEqual(results.at(-2), { entries: 1, position: 2 });
  assert.equal(store.table("t").get("k")?.toString(), "new");
  assert.equal(store.settings.maxSegments, 7);
});
