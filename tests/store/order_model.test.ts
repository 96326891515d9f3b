import { test } from "../support/cli.ts";
import { runAgainstModel } from "./order_model.ts";

test("all kinds of call, made at once on one handle, give what they would one at a time", async () => {
  for (let seed = 1; seed <= 12; seed++) await runAgainstModel(seed, 3, 40);
});
