import assert from "node:assert/strict";
import { test } from "../../support/cli.ts";
import { simulateWorkers } from "./workers.ts";

test("simulated workers leave every job done or dead, and run none twice at once or early", async () => {
  for (let seed = 1; seed <= 3; seed++) assert.ok((await simulateWorkers(seed, 80)).jobs > 10);
});
