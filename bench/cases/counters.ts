// `kv incr` beside `kv put`, each as a whole command.
import assert from "node:assert/strict";
import { type Bench, type Case, outputOf, WALCTL } from "../harness.ts";

async function kvIncr(bench: Bench): Promise<void> {
  const [counted, written] = [bench.path("incr"), bench.path("put")];
  for (const store of [counted, written]) outputOf([WALCTL, "kv", "put", store, "t", "n", "0"]);
  await bench.compare({
    title: "`kv incr`",
    rounds: 41,
    ours: {
      label: "walctl",
      command: [WALCTL, "kv", "incr", counted, "t", "n"],
      check: (output) => assert.match(output, /^[1-9]\d*\n$/),
    },
    peers: [{
      label: "`kv put`",
      command: [WALCTL, "kv", "put", written, "t", "n", "1"],
      check: (output) => assert.equal(output, ""),
      timesAsLong: 1.1,
    }],
  });
}

export const cases: Case[] = [{ name: "kv-incr", run: kvIncr }];
