import { test } from "node:test";
import { crashesIn, simulate, type Tally } from "../sim/simulate.ts";

test("a million crashes lose nothing acknowledged and return nothing wrong", {
  timeout: 6 * 3_600_000,
}, async () => {
  const tally: Tally = {};
  for (let seed = 1; crashesIn(tally) < 1_000_000; seed++) await simulate(seed, tally);
});
