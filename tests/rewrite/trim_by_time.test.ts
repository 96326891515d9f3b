import assert from "node:assert/strict";
import { readFileSync, writeFileSync } from "node:fs";
import { generateKey, Store } from "../../src/mod.ts";
import { succeed, tempStore, test, walctl } from "../support/cli.ts";
import { texts } from "../support/stores.ts";

const DAY_MS = 86_400_000;

/** Appends an entry of each age, a segment for each. */
async function fill(store: Store, ...daysOld: number[]): Promise<void> {
  for (const days of daysOld) {
    await store.append(`${days} days old`, { time: Date.now() - days * DAY_MS });
    await store.rotate();
  }
}

test("a trim by time stops at the first entry that is not older, and keeps the tables", async () => {
  await using store = await Store.open(tempStore(), { secret: { key: generateKey() } });
  await store.table("t").put("k", "v");
  await fill(store, 50, 40, 10, 60, 1);
  const { segmentsRemoved } = await store.trim(new Date(Date.now() - 30 * DAY_MS));
  assert.equal(segmentsRemoved, 2);
  assert.deepEqual(texts(store.entries()), ["10 days old", "60 days old", "1 days old"]);
  assert.equal(store.table("t").get("k")?.toString(), "v");

  const [{ time }] = store.entries();
  await store.trim(new Date(time));
  assert.equal(texts(store.entries()).length, 3);
  await store.trim(new Date());
  assert.deepEqual(texts(store.entries()), []);
});

test("trim --older-than asks first, and does not trim past damage", async () => {
  const path = tempStore();
  const store = await Store.open(path);
  await fill(store, 50, 40, 10, 1);
  const { file } = store.segments()[2];
  await store.close();
  const unasked = walctl(["trim", path, "--older-than", "30d"]);
  assert.equal(unasked.code, 2);
  assert.match(unasked.stderr, /Discard the entries at LSNs 1 to 2 /);
  for (const bad of [["soon"], ["30d", "--all"], ["30d", "--before", "2"]]) {
    assert.equal(walctl(["trim", path, "--yes", "--older-than", ...bad]).code, 2);
  }

  const sound = readFileSync(file);
  const at = sound.indexOf("10 days");
  writeFileSync(file, Buffer.from(sound).fill(0xff, at, at + 7));
  assert.equal(walctl(["trim", path, "--older-than", "30d", "--yes"]).code, 3);
  writeFileSync(file, sound);

  const report = JSON.parse(succeed(["trim", path, "--older-than", "30d", "--yes", "--json"]));
  assert.deepEqual([report.first_lsn, report.segments_removed], [3, 2]);
  assert.equal(succeed(["replay", path]), "10 days old\n1 days old\n");
});
