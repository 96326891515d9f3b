// How commands behave with what they inherit: signals, variables, descriptors and the time zone.
import assert from "node:assert/strict";
import { existsSync, readFileSync } from "node:fs";
import {
  needing,
  ROOT,
  Running,
  shell,
  succeed,
  tempDirectory,
  test,
  waitFor,
  WALCTL,
  walctl,
} from "../../support/cli.ts";

/** Runs a script in a directory that has the store `s`, and gives its stdout. */
function inStore(script: string): string {
  const whole = `walctl append s one two >/dev/null\n${script}`;
  const { code, stdout, stderr } = shell(whole, { cwd: tempDirectory() });
  assert.equal(code, 0, stderr);
  return stdout;
}

test("append under nohup outlives a hang-up", async () => {
  const words = [WALCTL, "append", "s", "--ack", "--sync", "200ms"];
  const appending = new Running("nohup", words, { cwd: tempDirectory() });
  for (const lsn of [1, 2, 3]) {
    appending.write("line\n");
    await appending.waitForOutput(`${lsn}\n`);
    appending.signal("SIGHUP");
  }
  assert.equal((await appending.end()).code, 0);
});

test("a user's command inherits ignored signals, and its exit is seen with SIGCHLD ignored", () => {
  const printed = inStore(`walctl rotate s
    trap '' HUP CHLD
    walctl consume s c --exec 'kill -HUP $$; cat'
    walctl checkpoint s --archive-command 'kill -HUP $$'
    walctl consume s c`);
  assert.equal(printed, "onetwo");
});

test("a user's command inherits descriptors, and variables that are not UTF-8", () => {
  const printed = inStore(String.raw`walctl rotate s
    export ODD=$'caf\xe9\\n%s\n'
    walctl consume s c --exec 'cat >&3; printf %s "$ODD" >&7' 3>three 7>seven
    printf %s "$ODD$ODD" | cmp - seven
    mkdir "$ODD" copies; mv s "$ODD"; cd "$ODD"
    walctl checkpoint s --archive-command 'cp "$WALCTL_SEGMENT" ../copies/'
    cat ../three; ls ../copies | grep -c '\.wal$'`);
  assert.equal(printed, "onetwo1\n");
});

needing("unshare", "namespaces")(
  "as PID 1, a waiting command ends on SIGTERM, and exit codes pass",
  async () => {
    const cwd = tempDirectory();
    const box = ["--pid", "--fork", "--kill-child", WALCTL];
    for (
      const [words, code] of [["append s --ack", 143], ["replay s -f", 143], ["consume s c -f", 0]]
    ) {
      const running = new Running("unshare", [...box, ...words.split(" ")], { cwd });
      running.write("1\n");
      await running.waitForOutput("1\n");
      const { pid } = running.child;
      process.kill(Number(readFileSync(`/proc/${pid}/task/${pid}/children`, "utf8")), "SIGTERM");
      assert.equal((await running.exited).code, code, words);
    }
    const printed = inStore(String.raw`box="unshare --pid --fork walctl"
    $box kv put s t k $'\xff'; $box kv get s t k | od -An -tx1
    $box append s --input <(echo three)
    $box kv get s t absent 2>/dev/null || echo $?`);
    assert.match(printed, /^ ff\n\d+\n1\n$/);
  },
);

test("a local time means what it means to date, in every form of TZ", () => {
  const zones = [
    "JST-9",
    "<+0545>-5:45",
    "EST5EDT,M3.2.0,M11.1.0",
    "CET-1CEST,M3.5.0,M10.5.0/3",
    "",
  ];
  const file = "/usr/share/zoneinfo/Asia/Kolkata";
  if (existsSync(file)) zones.push("Europe/London", `:${file}`);
  const times = ["2026-07-01 12:00", "2026-01-01 00:00", "2026-11-01 01:30", "2026-10-25 02:30"];
  const input = times.map((time) => `${JSON.stringify({ time, data: "" })}\n`).join("");
  for (const [index, TZ] of zones.entries()) {
    const dates = times.map((time) => `date -u -d @$(date -d '${time}' +%s) +%FT%T`).join("\n");
    const options = { cwd: tempDirectory(), env: { TZ } };
    const program = index === 0 ? `deno run -A ${ROOT}/main.ts` : "walctl";
    const { stdout } = shell(`${program} import s; walctl export s`, { ...options, input });
    assert.deepEqual(
      stdout.match(/[\d-]+T[\d:]+/g),
      shell(dates, options).stdout.trim().split("\n"),
      TZ,
    );
  }
  const skipped = walctl(["replay", "s", "--since", "2026-03-08 02:30"], { env: { TZ: zones[2] } });
  assert.match(skipped.stderr, /clocks did not skip/);
});

test("a secret variable that is empty or not UTF-8 makes no store", () => {
  const printed = inStore(String.raw`
    for setting in WALCTL_PASSPHRASE= WALCTL_KEY_FILE= WALCTL_PASSPHRASE=$'\xe9\xe8'; do
      for line in 'append new x' 'create new' 'kv put new t k v'; do
        env "$setting" walctl $line 2>/dev/null || echo -n $?
      done
    done
    test ! -e new
    WALCTL_PASSPHRASE= walctl append s three`);
  assert.equal(printed, "5555555553\n");
});

test("BUN_OPTIONS is not obeyed, and reaches a user's command", () => {
  const printed = inStore(`echo 'console.log("ran")' >code.js
    for program in walctl ${ROOT}/bin/walctl; do
      BUN_OPTIONS='--preload ./code.js' $program consume s c --limit 1 --exec 'echo $BUN_OPTIONS'
    done`);
  assert.equal(printed, "--preload ./code.js\n".repeat(2));
});

test("with stdout closed, a command finishes its work and exits with its result", () => {
  const printed = inStore(`seq 30000 | walctl append s >/dev/null
    printf XXXX | dd of="$(echo s/wal/*.wal)" bs=1 seek=100000 conv=notrunc 2>/dev/null
    mkfifo pipe; exec 3<>pipe 4>pipe 3<&-
    for line in 'verify s' 'repair s --dry-run' 'repair s --yes' 'verify s' 'append s x' \\
      'replay s' 'keygen -' 'block put s /dev/null'; do
      walctl $line >&4 2>/dev/null && echo -n 0 || echo -n $?
    done`);
  assert.equal(printed, "33000066");
});

test("with stdout on a full disk, the error says that the work was done", () => {
  const printed = inStore(`walctl append s three 2>&1 >/dev/full || echo $?
    walctl kv put s t k v --json 2>&1 >/dev/full || echo $?`);
  assert.match(printed, /1 entry was kept, up to LSN 3\n6\n.*kv put itself was carried out\n6\n$/);
});

needing("python3")("a question is readable on a terminal that reports no size", async () => {
  const cwd = tempDirectory();
  succeed(["append", "s", "one"], { cwd });
  // A new pseudo-terminal has 0 rows and 0 columns.
  const code = "import pty; pty.spawn(['walctl', 'trim', 's', '--all'])";
  const asking = new Running("python3", ["-c", code], {
    cwd,
    env: { TERM: "xterm" },
  });
  await waitFor("the question", () => asking.stdout.includes("Discard the entries"));
  asking.write("y");
  await asking.waitForOutput("The log now starts at LSN 2");
});
