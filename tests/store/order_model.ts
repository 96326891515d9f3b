// Makes many calls on one handle without awaiting any. A model works out what each must give if
// the calls take effect one at a time, in order.
import assert from "node:assert/strict";
import { SeededRandom } from "../../src/io/memory/seeded_random.ts";
import { backup, MemoryDisk, Store, verify } from "../../src/mod.ts";

const PATH = "/store";
const KEYS = ["a", "b", "c", "d"];
/** With the smallest cache, this makes a transaction one that outgrows memory. */
const LARGE_VALUE = "x".repeat(150_000);

class Model {
  lastLsn = 0;
  firstLsn = 1;
  entries = new Map<number, string>();
  rows = new Map<string, string>();
  cursor: number | undefined;
  /** The places where a truncation may cut, with the rows as they were there. */
  boundaries = [{ lsn: 0, rows: new Map<string, string>() }];
  /** A checkpoint may still be running, and take in table changes that were called after it. */
  mayCheckpoint = false;

  append(...texts: string[]) {
    const firstLsn = this.lastLsn + 1;
    for (const text of texts) {
      this.entries.set(++this.lastLsn, text);
      this.boundaries.push({ lsn: this.lastLsn, rows: new Map(this.rows) });
    }
    return { firstLsn, lastLsn: this.lastLsn };
  }

  /** A transaction of one change: its begin, the change, any entry and its commit take an LSN each. */
  change(key: string, value: string | undefined, entry?: string) {
    if (value === undefined) this.rows.delete(key);
    else this.rows.set(key, value);
    this.lastLsn += 2;
    if (entry !== undefined) this.entries.set(++this.lastLsn, entry);
    this.boundaries.push({ lsn: ++this.lastLsn, rows: new Map(this.rows) });
    if (this.mayCheckpoint) this.forgetBoundaries();
    return this.lastLsn;
  }

  /** What is in the page file cannot be truncated away. */
  forgetBoundaries() {
    this.boundaries = this.boundaries.slice(-1);
  }

  truncate(index: number) {
    const { lsn, rows } = this.boundaries[index];
    const removed = this.lastLsn - lsn;
    for (const entry of this.entries.keys()) if (entry > lsn) this.entries.delete(entry);
    [this.lastLsn, this.rows] = [lsn, new Map(rows)];
    if (this.cursor !== undefined) this.cursor = Math.min(this.cursor, lsn);
    this.boundaries = [this.boundaries[index]];
    this.mayCheckpoint = false;
    return { lastLsn: lsn, removed };
  }

  trim(before: number) {
    this.firstLsn = Math.max(this.firstLsn, before);
    for (const entry of this.entries.keys()) if (entry < before) this.entries.delete(entry);
    this.checkpoint();
  }

  checkpoint() {
    this.mayCheckpoint = true;
    this.forgetBoundaries();
  }
}

interface Step {
  store: Store;
  model: Model;
  /** Unlike any other text in the run. */
  text: string;
  below(limit: number): number;
}

const gives = async (promise: Promise<unknown>, expected: unknown) =>
  assert.deepEqual(await promise, expected);
const fails = (promise: Promise<unknown>, kind: string) => assert.rejects(promise, { kind });
const keyOf = ({ below }: Step) => KEYS[below(KEYS.length)];

/** Each makes its call and updates the model before it first awaits. */
const CALLS: Record<string, (step: Step) => Promise<unknown> | undefined> = {
  append({ store, model, text }) {
    const data = Buffer.from(text);
    const appended = store.append(data, { ifLast: model.lastLsn });
    data.fill(0);
    return gives(appended, model.append(text).lastLsn);
  },
  staleAppend: ({ store, model, text }) =>
    fails(store.append(text, { ifLast: model.lastLsn + 1 }), "condition"),
  appendBatch({ store, model, text }) {
    const texts = [`${text}.1`, `${text}.2`, `${text}.3`];
    return gives(store.appendBatch(texts), model.append(...texts));
  },
  beginBatch({ store, model, text }) {
    using batch = store.beginBatch();
    batch.append(text);
    return gives(batch.commit(), model.append(text));
  },
  beginEntry({ store, model, text }) {
    using entry = store.beginEntry();
    entry.write(text);
    return gives(entry.commit(), model.append(text).lastLsn);
  },
  appendStream({ store, model, text }) {
    const { lastLsn } = model.append(`${text}.1`, `${text}.2`);
    const chunks = [Buffer.from(`${text}.1\n${text}`), Buffer.from(".2\n")];
    return gives(store.appendStream(chunks).then((report) => report.lastLsn), lastLsn);
  },
  import({ store, model, text }) {
    model.append(text);
    return store.import([`${JSON.stringify({ data: text })}\n`]);
  },
  apply(step) {
    const [key, value] = [keyOf(step), step.text];
    const applied = step.store.apply(JSON.stringify({ op: "put", table: "t", key, value }));
    return gives(applied.then(({ lsn }) => lsn), step.model.change(key, value));
  },
  put(step) {
    const { store, model, text } = step;
    const key = keyOf(step);
    const old = model.rows.get(key);
    const condition = old === undefined ? { ifAbsent: true } : { ifValue: old };
    return gives(store.table("t").put(key, text, condition), model.change(key, text));
  },
  increment({ store, model }) {
    const sum = Number(model.rows.get("count") ?? 0) + 2;
    model.change("count", String(sum));
    return gives(store.table("t").increment("count", 2), sum);
  },
  delete(step) {
    const key = keyOf(step);
    const existed = step.model.rows.has(key);
    if (existed) step.model.change(key, undefined);
    return gives(step.store.table("t").delete(key), existed);
  },
  transaction(step) {
    const { store, model, text } = step;
    const [from, to] = [keyOf(step), keyOf(step)];
    const expected = model.rows.get(from);
    model.change(to, text, text);
    const body = (transaction) => {
      const seen = transaction.get("t", from)?.toString();
      transaction.put("t", to, text);
      transaction.append(text);
      return seen;
    };
    const asyncBody = async (transaction) => await body(await transaction);
    return gives(store.transaction(step.below(2) ? body : asyncBody), expected);
  },
  readingTransaction(step) {
    const key = keyOf(step);
    const read = step.store.transaction((transaction) => transaction.get("t", key)?.toString());
    return gives(read, step.model.rows.get(key));
  },
  refusingTransaction(step) {
    const key = keyOf(step);
    const refused = step.store.transaction((transaction) => {
      throw { seen: transaction.get("t", key)?.toString() };
    });
    return gives(refused.catch((thrown) => thrown), { seen: step.model.rows.get(key) });
  },
  begin(step) {
    const key = keyOf(step);
    using transaction = step.store.begin();
    transaction.put("t", key, step.text);
    return gives(transaction.commit(), { lsn: step.model.change(key, step.text) });
  },
  largeTransaction(step) {
    const { store, model, text } = step;
    const key = keyOf(step);
    model.change(key, text);
    model.forgetBoundaries();
    return store.transaction((transaction) => {
      for (let count = 0; count < 4; count++) transaction.put("t", key, LARGE_VALUE);
      transaction.put("t", key, text);
    });
  },
  setCursor({ store, model }) {
    model.cursor = model.lastLsn;
    return gives(store.cursors.set("c", model.lastLsn), model.lastLsn);
  },
  deleteCursor({ store, model }) {
    const existed = model.cursor !== undefined;
    model.cursor = undefined;
    return gives(store.cursors.delete("c"), existed);
  },
  // It runs beside the later calls, so it may be overtaken by a trim.
  consume: ({ store, text }) =>
    store.cursors.consume(text, () => store.sync(), { limit: 2 })
      .catch((error) => assert.equal(error.code, "released", error.stack)),
  erase({ store, model, below }) {
    const lsn = [...model.entries.keys()][below(model.entries.size)];
    if (!model.entries.delete(lsn)) return;
    return gives(store.erase([lsn]).then(({ erased }) => erased), [lsn]);
  },
  eraseTooSoon: ({ store, model }) => fails(store.erase([model.lastLsn + 1]), "not-found"),
  truncate({ store, model, below }) {
    const { lastLsn, removed } = model.truncate(below(model.boundaries.length));
    return gives(store.truncate(lastLsn).then((report) => report.removed), removed);
  },
  trim({ store, model, below }) {
    const before = below(4) ? below(model.lastLsn + 2) : "all";
    model.trim(before === "all" ? model.lastLsn + 1 : before);
    return store.trim(before);
  },
  trimByTime({ store, model }) {
    model.trim(model.lastLsn + 1);
    return store.trim(new Date(2200, 0));
  },
  refusedTruncate: ({ store, model }) =>
    fails(store.truncate(model.lastLsn, { consent: () => Promise.resolve(false) }), "invalid"),
  checkpoint({ store, model }) {
    const { lastLsn } = model;
    model.checkpoint();
    return store.checkpoint().then(({ lsn }) => assert.ok(lsn >= lastLsn));
  },
  vacuum({ store, model }) {
    model.checkpoint();
    return store.vacuum();
  },
  recover: ({ store }) => store.recover(),
  rotate: ({ store }) => store.rotate(),
  sync: ({ store }) => store.sync(),
  flush: ({ store }) => store.flush(),
  configure: ({ store, below }) => store.configure({ segmentSize: (64 + below(64)) * 1024 }),
};
const COMMON = ["append", "appendBatch", "put", "transaction"];
const NAMES = [...Object.keys(CALLS), ...COMMON, ...COMMON];

function compare(store: Store, model: Model) {
  const entries = store.entries().map(({ lsn, data }) => [lsn, data.toString()]);
  assert.deepEqual([...entries], [...model.entries]);
  const rows = store.table("t").scan().map(({ key, value }) => [`${key}`, `${value}`]);
  assert.deepEqual([...rows], [...model.rows].sort());
  assert.equal(store.lastLsn, model.lastLsn);
  assert.equal(store.cursors.list().find(({ name }) => name === "c")?.position, model.cursor);
}

export async function runAgainstModel(seed: number, rounds: number, callsEachRound: number) {
  const random = new SeededRandom(seed);
  const below = (limit: number) => random.below(limit);
  const disk = new MemoryDisk({ seed });
  const secret = seed % 4 === 0 ? { key: new Uint8Array(32).fill(seed) } : undefined;
  const options = { disk, secret, cacheSize: 256 * 1024, settings: { autoCheckpoint: 0 } };
  const model = new Model();
  let store = await Store.open(PATH, options);
  for (let round = 0; round < rounds; round++) {
    const checks: Promise<unknown>[] = [];
    for (let count = 0; count < callsEachRound; count++) {
      const name = NAMES[below(NAMES.length)];
      const text = `${name} ${round}.${count}`;
      const check = CALLS[name]({ store, model, text, below })?.then(() => {}, (error) => {
        return new Error(`seed ${seed}, ${text}: ${error.message}`, { cause: error });
      });
      if (check) checks.push(check);
      // Later calls then meet the earlier ones at every stage of their work.
      if (below(6) === 0) await new Promise(setImmediate);
    }
    const closes = below(2) === 0;
    if (closes) {
      const closed = store.close();
      await fails(store.append("too late"), "closed");
      await closed;
    }
    const failure = (await Promise.all(checks)).find(Boolean);
    if (failure) throw failure;
    model.mayCheckpoint = false;
    if (closes) store = await Store.open(PATH, options);
    compare(store, model);
  }
  await backup(PATH, "/backup", { disk });
  await store.close();
  assert.deepEqual((await verify(PATH, { disk, secret })).problems, []);
}
