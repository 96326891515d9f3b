// A `Date` serves wherever a time does, and a `URL` wherever a path does.
import assert from "node:assert/strict";
import { pathToFileURL } from "node:url";
import {
  backup,
  decrypt,
  encrypt,
  generateKey,
  inspect,
  openLog,
  rekey,
  repair,
  restore,
  Store,
  verify,
} from "../../src/mod.ts";
import { tempDirectory, test } from "../support/cli.ts";
import { texts } from "../support/stores.ts";

test("every function that takes a path takes a file URL", async () => {
  const directory = tempDirectory();
  const at = (name: string) => pathToFileURL(`${directory}/${name} #1%`);
  const store = await Store.create(at("s"));
  assert.equal(store.path, `${directory}/s #1%`);
  await store.append("a");
  await backup(at("s"), at("backup"));
  await store.append("b");
  await store.rotate();
  await store.archive({ directory: at("archive") });
  await store.close();
  await restore(at("backup"), at("copy"), { archive: at("archive") });
  assert.deepEqual([await Store.exists(at("copy")), await Store.exists(at("none"))], [true, false]);

  const [first, second] = [{ key: generateKey() }, { key: generateKey() }];
  await encrypt(at("copy"), first);
  await rekey(at("copy"), first, second);
  await decrypt(at("copy"), second);
  assert.equal((await verify(at("copy"))).ok, true);
  assert.equal((await inspect(at("copy"))).path, `${directory}/copy #1%`);
  assert.equal((await repair(at("s"), { from: at("backup") })).lostRecords, 0);
  await using log = await openLog(at("copy"));
  assert.deepEqual(texts(log.entries()), ["a", "b"]);

  await assert.rejects(Store.open(new URL("file://elsewhere/s")), { kind: "invalid" });
  await assert.rejects(Store.open(new URL("http://127.0.0.1:1/s")), { kind: "not-a-store" });
});

test("a Date counts as it was at the call", async () => {
  const directory = tempDirectory();
  await using store = await Store.open(`${directory}/s`);
  const time = new Date(1000);
  const calls = [
    () => store.append("a", { time }),
    () => store.appendBatch(["b"], { time }),
    () => store.appendStream([Buffer.from("c\n")], { time }),
    () => store.transaction((transaction) => transaction.append("d", { time: new Date(4000) })),
  ].map((call) => {
    const result = call();
    time.setTime(time.getTime() + 1000);
    return result;
  });
  await Promise.all(calls);
  assert.deepEqual([...store.entries().map((entry) => entry.time)], [1000, 2000, 3000, 4000]);
  const between = { since: new Date(2000), until: new Date(3000) };
  assert.deepEqual(texts(store.entries(between)), ["b", "c"]);
  assert.equal(Buffer.concat([...store.replay(between)]).toString(), "b\nc\n");

  await backup(store.path, `${directory}/backup`);
  const restored = await restore(`${directory}/backup`, `${directory}/copy`, {
    until: new Date(2200, 0),
  });
  assert.equal(restored.lastLsn, store.lastLsn);

  const invalid = new Date(NaN);
  await assert.rejects(store.append("e", { time: invalid }), { kind: "invalid" });
  await assert.rejects(store.trim(invalid), { kind: "invalid" });
  assert.throws(() => [...store.entries({ since: invalid })], { kind: "invalid" });
});
