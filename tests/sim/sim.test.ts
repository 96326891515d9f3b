import assert from "node:assert/strict";
import { test } from "node:test";
import { IS_BUN } from "../../src/io/real/libc.ts";
import { FEATURES } from "./profile.ts";
import { SABOTAGE } from "./sabotage.ts";
import { crashesIn, OPERATIONS, simulate, type Tally } from "./simulate.ts";

const LONG = { timeout: 300_000 };
/** Deno takes other seeds than Bun, so that its share adds to the whole. */
const [FIRST_SEED, CRASHES] = IS_BUN ? [1, 5000] : [1001, 1000];
const MOST_SEEDS = 100;

test(`${CRASHES} crashes lose nothing acknowledged and return nothing wrong`, LONG, async () => {
  const tally: Tally = {};
  const events = ["power cuts", "kills", "crashes in a recovery", "failed calls", "overlaps"];
  const inUse = Object.entries(OPERATIONS)
    .filter(([, { weight, needs = [] }]) => weight > 0 && needs.every((name) => FEATURES[name] > 0))
    .map(([name]) => name);
  const wanted = IS_BUN ? [...events, ...inUse] : events;
  const untried = () => wanted.filter((name) => !tally[name]);
  for (let count = 0; crashesIn(tally) < CRASHES || untried().length > 0; count++) {
    assert.ok(count < MOST_SEEDS, `no seed tried: ${untried().join(", ")}`);
    await simulate(FIRST_SEED + count, tally);
  }
});

test("a seed makes the same calls and meets the same faults each time", LONG, async () => {
  const traces: string[][] = [[], []];
  for (const lines of traces) await simulate(2, {}, { trace: (line) => lines.push(line) });
  assert.ok(traces[0].length > 100);
  assert.deepEqual(traces[0], traces[1]);
});

for (const [safeguard, takeOut] of Object.entries(SABOTAGE)) {
  test(`the simulator notices an engine without ${safeguard}`, LONG, async () => {
    const putBack = takeOut();
    let seed = 0;
    try {
      await assert.rejects(async () => {
        while (++seed <= MOST_SEEDS) await simulate(seed, {});
      }, ({ message }) => message.includes(`tests/sim/main.ts --seed ${seed} `));
    } finally {
      putBack();
    }
    await simulate(seed, {});
  });
}
