import assert from "node:assert/strict";
import {
  needing,
  runProgram,
  shell,
  straceTest,
  succeed,
  tempStore,
  test,
  WALCTL,
  walctl,
} from "../../support/cli.ts";

const AWKWARD = 'a "cursor" \\ \u202e';

function importAt(store: string, ...entries: [topic: string, time: string][]) {
  const input = entries.map(([topic, time]) => `${JSON.stringify({ topic, time, data: "x" })}\n`)
    .join("");
  succeed(["import", store], { input });
}

needing("promtool")(
  "metrics give each cursor's lag and age, in a form that Prometheus accepts",
  () => {
    const store = tempStore();
    importAt(store, ["jobs", new Date(Date.now() - 3_600_000).toISOString()]);
    succeed(["append", store, "second", "--topic", "jobs"]);
    succeed(["cursor", "set", store, AWKWARD, "0"]);
    walctl(["consume", store, "worker", "--exec", "false", "--max-attempts", "1"]);
    succeed(["rotate", store]);
    succeed(["checkpoint", store, "--archive-dir", `${store}.archive`]);
    const input = succeed(["inspect", store, "--metrics"]);
    const checked = runProgram("promtool", ["check", "metrics"], { input });
    assert.deepEqual([checked.code, checked.stderr], [0, ""]);
    assert.match(input, /^walctl_dead_jobs\{store=".*",cursor="worker"\} 2$/m);
    assert.doesNotMatch(input, /\u202e/);
    const { cursors: [waiting], checkpoint_age_seconds, archive_age_seconds } = JSON.parse(
      succeed(["inspect", store, "--metrics", "--json"]),
    );
    assert.deepEqual([waiting.name, waiting.cursor_lag_entries], [AWKWARD, 2]);
    assert.equal(Math.round(waiting.cursor_oldest_waiting_age_seconds / 600), 6);
    for (const age of [checkpoint_age_seconds, archive_age_seconds]) {
      assert.ok(
        age > 0 && age < 600,
      );
    }
  },
);

test("a label is the cursor's own name, unless that could be taken for an escape", () => {
  const store = tempStore();
  succeed(["create", store]);
  for (const name of ["a\\b", "\\u202e", "\u202e"]) succeed(["cursor", "set", store, name, "0"]);
  const labels = succeed(["inspect", store, "--metrics"]).matchAll(/lag_entries.*cursor=(".*")/g);
  assert.deepEqual(
    [...labels].map(([, quoted]) => JSON.parse(quoted)).sort(),
    ["\\\\u202e", "\\u202e", "a\\b"],
  );
});

straceTest("metrics read no more of a log that is ten times as long", () => {
  const bytesRead = (lines: number) => {
    const store = tempStore();
    shell(`seq -f '%0100.0f' ${lines} | walctl append ${store}; walctl cursor set ${store} c 5`);
    const { stderr } = runProgram("strace", [
      "-e",
      "pread64",
      WALCTL,
      "inspect",
      store,
      "--metrics",
    ]);
    return [...stderr.matchAll(/ = (\d+)$/gm)].reduce((sum, [, count]) => sum + Number(count), 0);
  };
  const [short, long] = [bytesRead(40_000), bytesRead(400_000)];
  assert.ok(long < short + 2e6, `${short} and ${long} bytes`);
});

test("a timeline has a row for each topic, and a character for each step", () => {
  const store = tempStore();
  importAt(store, ["web", "2026-01-01T00:10:00Z"], ["web", "2026-01-01T00:20:00Z"], [
    "db",
    "2026-01-01T05:00:00Z",
  ], ["web", "2026-01-02T12:00:00Z"]);
  const lines = succeed(["inspect", store, "--timeline"], { env: { TZ: "UTC" } }).split("\n");
  assert.equal(lines[0], "2026-01-01 00:00 to 2026-01-02 13:00, 1h to a character");
  assert.match(lines[2], /^web +█·{35}▄ +3 +2$/);
  assert.match(lines[3], /^db +·{5}█·{31} +1 +1$/);
});

test("a word from another tool gets the right hint", () => {
  const hints = {
    "tail": "replay",
    "cat": "replay",
    "ls": "inspect",
    "status": "inspect",
    "get": "kv get",
    "put": "kv put",
    "kv set": "kv put",
  };
  for (const [words, hint] of Object.entries(hints)) {
    const { code, stderr } = walctl([...words.split(" "), "store"]);
    assert.equal(code, 2);
    assert.ok(stderr.includes(`\`walctl ${hint} STORE`), stderr);
  }
});
