import { test } from "node:test";
import { runAgainstModel } from "../store/order_model.ts";

const LONG = { timeout: 30 * 60_000 };

test("half a million calls, made at once on one handle, keep their order", LONG, async () => {
  for (let seed = 1001; seed <= 2000; seed++) await runAgainstModel(seed, 5, 100);
});
