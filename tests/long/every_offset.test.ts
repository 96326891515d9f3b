// A spoilt byte and a cut at every byte offset of every file of a small store.
import assert from "node:assert/strict";
import { test } from "node:test";
import { filesOf, KINDS, smallStore, sweep } from "../support/damaged_stores.ts";

const PARTS = {
  "segments": /\.wal$/,
  "page file": /pages\.db$/,
  "other files": /(?<!\.wal|pages\.db)$/,
};

for (const kind of Object.keys(KINDS)) {
  for (const [part, pattern] of Object.entries(PARTS)) {
    test(`every offset of the ${part} of a ${kind} store`, { timeout: 3_600_000 }, async () => {
      const sample = await smallStore(kind);
      const tally = await sweep(sample, (path) => pattern.test(path));
      const sizes = [...filesOf(sample.disk)].map(([path, { length }]) =>
        pattern.test(path) ? length : 0
      );
      assert.equal(tally.cases, 2 * sizes.reduce((sum, size) => sum + size));
      console.log(`${kind}, ${part}: ${JSON.stringify(tally)}`);
    });
  }
}
