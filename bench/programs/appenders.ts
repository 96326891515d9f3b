// Appends through the library from concurrent producers, each awaiting its own entries. Prints the
// milliseconds that took, and then reads everything back.
//
//   bun appenders.ts STORE always|never PRODUCERS TOPICS ENTRIES_EACH BYTES
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { Store } from "../../src/mod.ts";

const [path, sync, ...numbers] = process.argv.slice(2);
const [producers, topics, entriesEach, bytes] = numbers.map(Number);
const filler = randomBytes(bytes);

async function produce(store: Store, producer: number): Promise<void> {
  const options = { topic: `topic-${producer % topics}` };
  const data = Buffer.from(filler);
  data.writeUInt32LE(producer, 0);
  for (let count = 0; count < entriesEach; count++) {
    data.writeUInt32LE(count, 4);
    await store.append(data, options);
  }
}

const store = await Store.create(path, { sync: sync as "always" | "never" });
const startMs = performance.now();
await Promise.all(Array.from({ length: producers }, (_, producer) => produce(store, producer)));
console.log(performance.now() - startMs);
await store.close();

await using reopened = await Store.open(path, { readOnly: true });
const counts = new Array<number>(producers).fill(0);
for (const { topic, data } of reopened.entries()) {
  const producer = data.readUInt32LE(0);
  assert.equal(topic, `topic-${producer % topics}`);
  assert.equal(data.readUInt32LE(4), counts[producer]++);
  assert.equal(data.compare(filler, 8, bytes, 8), 0);
}
assert.ok(counts.every((count) => count === entriesEach));
