import assert from "node:assert/strict";
import { SeededRandom } from "../../src/io/memory/seeded_random.ts";
import { BLOCK_SPACE, tableSpace } from "../../src/tables/tree/keys.ts";
import type { TableSnapshot } from "../../src/tables/table_snapshot.ts";
import { test } from "../support/cli.ts";
import { SECRET, StoreRig, textRows } from "./store_rig.ts";

const SPACES = [tableSpace("a"), tableSpace("ab"), BLOCK_SPACE];
type Model = Map<string, { value: string; expires: number }>[];

const copyOf = (model: Model): Model => model.map((rows) => new Map(rows));

function live(model: Model, space: number, now: number) {
  return [...model[space]].filter(([, row]) => row.expires > now)
    .map(([key, row]) => [key, row.value]).sort(([a], [b]) => a < b ? -1 : 1);
}

/** Two processes on one store, and a plain map beside them. */
class Run {
  model: Model = SPACES.map(() => new Map());
  rigs: StoreRig[] = [];
  held?: { snapshot: TableSnapshot; model: Model };
  readonly random: SeededRandom;
  private values = 0;

  constructor(seed: number, readonly options: object) {
    this.random = new SeededRandom(seed);
  }

  get rig() {
    return this.rigs[this.random.below(2)];
  }

  get now() {
    return this.rigs[0].disk.now();
  }

  key() {
    return this.random.below(400).toString(5);
  }

  value() {
    const { random } = this;
    const longest = random.below(150) === 0 ? 90_000 : random.below(20) === 0 ? 9000 : 120;
    const length = random.below(longest);
    return `${this.values++}`.padEnd(length, "v").slice(0, length);
  }

  ttl() {
    return this.random.below(8) === 0 ? 1000 * (1 + this.random.below(30)) : undefined;
  }

  compare(reader: Pick<TableSnapshot, "get" | "scan">, model: Model, now: number) {
    const space = this.random.below(SPACES.length);
    const rows = live(model, space, now);
    const key = this.key();
    const expected = rows.find(([other]) => other === key)?.[1];
    assert.equal(reader.get(SPACES[space], key)?.toString(), expected);
    const [from, to] = [this.key(), this.key()].sort();
    const prefix = key.slice(0, this.random.below(2));
    const [reverse, limit] = [this.random.below(2) === 0, this.random.below(200)];
    const within = rows.filter(([key]) => key >= from && key <= to && key.startsWith(prefix));
    assert.deepEqual(
      textRows(reader.scan(SPACES[space], { from, to, prefix, reverse, limit })),
      (reverse ? within.reverse() : within).slice(0, limit),
    );
  }

  async put() {
    const [space, key, value, ttlMs] = [this.random.below(3), this.key(), this.value(), this.ttl()];
    const row = this.model[space].get(key);
    const current = row && row.expires > this.now ? row.value : undefined;
    const condition = [{}, { ifAbsent: true }, { ifValue: current ?? "" }, { ifValue: "x" }];
    const choice = this.random.below(4);
    const expires = this.now + (ttlMs ?? Infinity);
    const put = this.rig.tables.put(SPACES[space], key, value, { ttlMs, ...condition[choice] });
    if (![true, current === undefined, current !== undefined, false][choice]) {
      return await assert.rejects(put, { kind: "condition" });
    }
    await put;
    this.model[space].set(key, { value, expires });
  }

  async delete() {
    const [space, key] = [this.random.below(3), this.key()];
    const existed = (this.model[space].get(key)?.expires ?? 0) > this.now;
    assert.equal(await this.rig.tables.delete(SPACES[space], key), existed);
    this.model[space].delete(key);
  }

  async transaction() {
    this.release();
    const transaction = this.rig.tables.begin();
    const draft = copyOf(this.model);
    const deleting = [10, 90][this.random.below(2)];
    for (let left = this.random.below(this.random.below(3) === 0 ? 300 : 8); left > 0; left--) {
      const [space, key, value, ttlMs] = [
        this.random.below(3),
        this.key(),
        this.value(),
        this.ttl(),
      ];
      if (this.random.below(100) < deleting) {
        transaction.delete(SPACES[space], key);
        draft[space].delete(key);
      } else {
        transaction.put(SPACES[space], key, value, { ttlMs });
        draft[space].set(key, { value, expires: this.now + (ttlMs ?? Infinity) });
      }
      if (this.random.below(40) === 0) this.compare(transaction, draft, this.now);
    }
    const ending = this.random.below(6);
    if (ending === 0) return transaction.abort();
    if (ending === 1) {
      // A large transaction is in the log and the pages by now, so this takes a real undo.
      transaction.check(() => assert.fail("refused"));
      return await assert.rejects(transaction.commit(), /refused/);
    }
    await transaction.commit();
    this.model = draft;
  }

  hold() {
    this.release();
    this.held = { snapshot: this.rig.tables.snapshot(), model: copyOf(this.model) };
  }

  release() {
    if (!this.held) return;
    const { snapshot, model } = this.held;
    SPACES.forEach((space, index) => {
      const rows = live(model, index, snapshot.now);
      assert.deepEqual(textRows(snapshot.scan(space)), rows);
      assert.equal(snapshot.count(space), rows.length);
    });
    snapshot.close();
    this.held = undefined;
  }

  async reopen() {
    this.release();
    const index = this.random.below(2);
    const { disk, engine } = this.rigs[index];
    if (this.random.below(2) === 0) await engine.close();
    else disk.kill();
    this.rigs[index] = await StoreRig.open(this.rigs[1 - index].disk, this.options);
  }

  async step() {
    const dice = this.random.below(100);
    if (dice < 30) await this.put();
    else if (dice < 40) await this.delete();
    else if (dice < 60) await this.transaction();
    else if (dice < 66) this.hold();
    else if (dice < 72) this.rig.tables.flush(1 + this.random.below(4));
    else if (dice < 76) await this.reopen();
    else if (dice < 80) this.rig.disk.setTime(this.now + 1000 * this.random.below(10));
    else if (dice < 86) {
      this.release();
      await this.rig.tables.checkpoint();
      this.rig.assertSound();
    } else this.compare(this.rig.tables, this.model, this.now);
  }
}

const STORES = {
  "a tiny cache": { settings: { cacheSize: 16 * 1024 } },
  "small compressed segments that are never synced": {
    settings: { cacheSize: 64 * 1024, segmentSize: 16 * 1024, compress: "zstd", sync: "never" },
  },
  "encryption": { settings: { cacheSize: 32 * 1024 }, secret: SECRET, cipher: "xaes-256-gcm" },
  "the default settings": { settings: {} },
} as const;

const SEEDS = Number(process.env.TABLES_SEEDS ?? 1);

for (const [name, { settings, ...options }] of Object.entries(STORES)) {
  test(`random operations, aborts, checkpoints and reopens agree with a map, with ${name}`, async () => {
    for (let seed = 0; seed < SEEDS; seed++) {
      const run = new Run(100 * seed + name.length, options);
      const first = await StoreRig.create(settings, options);
      run.rigs = [first, await StoreRig.open(first.disk, options)];
      for (let step = 0; step < 300; step++) await run.step();
      run.hold();
      run.release();
    }
  });
}
