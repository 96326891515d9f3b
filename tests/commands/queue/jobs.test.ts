import assert from "node:assert/strict";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import {
  start,
  succeed,
  tempDirectory,
  Terminal,
  terminalTest,
  test,
  waitFor,
  walctl,
} from "../../support/cli.ts";
import { finishDespiteKills } from "../../support/killed_workers.ts";

/** A directory with the store `s`, and ways to run walctl there. */
function queueOf(...entries: string[]) {
  const cwd = tempDirectory();
  const run = (line: string, ...more: string[]) => walctl([...line.split(" "), ...more], { cwd });
  assert.equal(run("append s", ...entries).code, 0);
  const jobs = () => run("job list s w --json").stdout.split("\n").filter(Boolean).map(parse);
  return { cwd, run, jobs };
}

const parse = (line: string) => JSON.parse(line);

test("a job that always fails dies, is listed with its failure, and can be retried or dropped", () => {
  const { run, jobs } = queueOf("good", "bad", "worse");
  const command = 'grep -q good || { echo "no $WALCTL_ATTEMPT" >&2; exit 3; }';
  const { code, stderr } = run("consume s w -j 2 --max-attempts 2 --backoff 1ms --exec", command);
  assert.equal(code, 1);
  assert.match(stderr, /exited 3 on LSN 2; the job is dead after 2 attempts/);
  assert.match(stderr, /2 jobs died; `walctl job list s w` shows why/);
  const dead = { topic: "default", state: "dead", attempts: 2, reason: "failed", exit: 3 };
  assert.deepEqual(jobs()[0], { lsn: 2, ...dead, data: "bad", stderr: "no 2\n" });
  const { lag, running, retrying, dead: count } = parse(run("cursor list s --json").stdout);
  assert.deepEqual([lag, running, retrying, count], [0, 0, 0, 2]);
  assert.match(run("job list s w").stdout, /3 +dead +2 +default +worse +exit 3: no 2/);

  assert.equal(run("job drop s w 3").code, 2);
  assert.equal(run("job drop s w 1 --yes").code, 1);
  assert.equal(run("job drop s w 3 --yes").code, 0);
  assert.equal(run("job retry s w --all --json").stdout, '{"retried":1}\n');
  assert.equal(run("consume s w").stdout, "bad\n");
  assert.deepEqual(jobs(), []);
});

test("the lines of jobs that run together are not mixed", () => {
  const { run } = queueOf("a", "b");
  const command = `read j; printf "$j"; : >$j; until [ -e a -a -e b ]; do sleep 0.01; done
    printf "$j\\n$j$j"`;
  const { stdout } = run("consume s w -j 2 --exec", command);
  assert.deepEqual(stdout.split("\n").sort(), ["aa", "aa", "bb", "bb"]);
});

test("a timeout ends the command and its children, even those in another session", () => {
  const { cwd, run, jobs } = queueOf("hangs");
  const command = "setsid sleep 600 & echo $! >pid; sleep 600";
  const { code, stderr } = run("consume s w --timeout 500ms --max-attempts 1 --exec", command);
  assert.deepEqual([code, jobs()[0].reason], [1, "timeout"]);
  assert.match(stderr, /the command timed out after 500ms on LSN 1/);
  // On a busy machine the command may have been ended before it got this far.
  const pid = existsSync(`${cwd}/pid`) && readFileSync(`${cwd}/pid`, "utf8").trim();
  const status = `/proc/${pid}/stat`;
  assert.ok(!pid || !existsSync(status) || /\) Z /.test(readFileSync(status, "utf8")));
});

test("a killed worker's job is free when its command has ended, and no sooner", async () => {
  const { cwd, run, jobs } = queueOf("slow", "quick");
  const command = "cat >>ran; until [ -e go ]; do sleep 0.02; done";
  const worker = start(["consume", "s", "w", "-j", "1", "--exec", command], { cwd });
  await waitFor("the job to start", () => existsSync(`${cwd}/ran`));
  worker.signal("SIGKILL");
  assert.equal(run("consume s w -j 2 --wait 50ms --exec cat").stdout, "quick");
  assert.equal(jobs()[0].state, "running");
  writeFileSync(`${cwd}/go`, "");
  await waitFor("the command to end", () => jobs()[0].state === "retrying");
  assert.equal(run("consume s w -j 2 --exec", "echo $WALCTL_ATTEMPT").stdout, "2\n");
});

for (const flags of [[], ["-j", "2", "--exec", "cat; echo"]]) {
  test(`a follower with [${flags}] delivers a delayed entry when it is due`, async () => {
    const { cwd, run } = queueOf("never", "--delay", "1h");
    const follower = start(["consume", "s", "w", "-f", ...flags], { cwd });
    run("append s later --delay 300ms");
    await follower.waitForOutput("later\n");
    const { due } = parse(run("replay s --last 1 --json").stdout);
    assert.ok(Date.now() >= Date.parse(due));
    assert.equal((await follower.kill("SIGTERM")).stdout, "later\n");
  });
}

test("flags that make no sense together are refused by name", () => {
  const { run } = queueOf("a");
  const refusals = {
    "consume s w -j 2": /--jobs needs --exec/,
    "consume s w -j 0 --exec true": /--jobs/,
    "consume s w -j 2 --at-most-once --exec true": /--jobs cannot go with --at-most-once/,
    "consume s w --max-attempts 2 --batch 5 --exec true": /--max-attempts cannot go with --batch/,
    "consume s w --timeout 0s --exec true": /--timeout must be more than 0/,
    "consume s w --backoff 1s --exec true": /--backoff needs/,
    "append s b --delay 1h --ttl 1m": /--ttl must be longer than --delay/,
    "append s b --at 5m": /use --delay/,
    "job retry s w": /LSNs, --all/,
  };
  for (const [line, message] of Object.entries(refusals)) {
    const { code, stderr } = run(line);
    assert.equal(code, 2, line);
    assert.match(stderr, message);
  }
});

test("workers that are killed repeat only the jobs that were running", async () => {
  await finishDespiteKills(200, 4);
});

terminalTest("on a terminal, a live line counts the jobs", async () => {
  const cwd = tempDirectory();
  succeed(["append", "s", "true", "false", "sleep 600"], { cwd });
  const terminal = new Terminal({ cwd });
  terminal.enter("walctl consume s w -j 3 --max-attempts 1 --timeout 1h --exec sh; echo ended $?");
  await terminal.waitFor(/1 done, 1 running, 0 waiting, 0 retrying, 1 dead, [\d.]+\/s/);
  terminal.press("C-c");
  await terminal.waitFor("ended 0");
});
