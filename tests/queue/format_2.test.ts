import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { join } from "node:path";
import { Store } from "../../src/mod.ts";
import { ROOT, succeed, tempStore, test } from "../support/cli.ts";

test("a stored format 2 queue opens with all of its jobs", async () => {
  const path = tempStore();
  cpSync(join(ROOT, "tests/fixtures/format_2"), path, { recursive: true });
  succeed(["verify", path]);
  await using store = await Store.open(path);
  const jobs = store.jobs.list("worker").toArray();
  assert.deepEqual(
    jobs.map(({ lsn, state, attempts, data }) => [lsn, state, attempts, `${data}`]),
    [
      [2, "dead", 1, "dead"],
      [3, "retrying", 1, "retrying"],
      [4, "delayed", 0, "late 1"],
      [5, "delayed", 0, "late 2"],
    ],
  );
  assert.deepEqual([jobs[0].exit, `${jobs[0].stderr}`], [3, "refused\n"]);
  assert.equal(jobs[2].dueAt, Date.parse("2200-01-01T00:00:00Z"));
  // The retry was stored with a due time, which may not have come yet.
  succeed(["job", "retry", path, "worker", "3"]);
  assert.equal(succeed(["consume", path, "worker"]), "retrying\nwaiting\n");
});
