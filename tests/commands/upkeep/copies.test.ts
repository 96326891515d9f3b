// The advice of backup, checkpoint and restore, and the manual's recipes, run as a user would.
import assert from "node:assert/strict";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import {
  needing,
  ROOT,
  Running,
  shell,
  succeed,
  tempDirectory,
  test,
  waitFor,
  walctl,
} from "../../support/cli.ts";
import { freePorts } from "../../support/free_ports.ts";

/** A directory in which `script` has been run. */
function after(script: string, env: Record<string, string> = {}) {
  const options = { cwd: tempDirectory(), env };
  const { code, stderr } = shell(script, options);
  assert.equal(code, 0, stderr);
  return options;
}

function spoil(directory: string, text: string) {
  for (const name of readdirSync(directory)) {
    const bytes = readFileSync(join(directory, name));
    const at = bytes.indexOf(text);
    if (at < 0) continue;
    return writeFileSync(join(directory, name), bytes.fill("#", at, at + 4));
  }
  assert.fail(`no file holds ${text}`);
}

/** Runs a command that must fail, and then `retry` with what `pattern` finds in its message. */
function follow(command: string, pattern: RegExp, options: { cwd: string }, retry = command) {
  const refused = shell(command, options);
  assert.notEqual(refused.code, 0);
  const advice = pattern.exec(refused.stderr.trim());
  assert.ok(advice, refused.stderr);
  const { code, stderr } = shell(`${retry} ${advice[1]}`, options);
  assert.equal(code, 0, `${refused.stderr}${stderr}`);
}

const JOBS = `for n in 1 2 3; do walctl append s "job $n"; done
  walctl kv put s t k v; walctl checkpoint s; walctl backup s b`;

test("the flags that restore suggests for a damaged backup work", () => {
  const options = after(`${JOBS}; cp -r b pages`);
  spoil(join(options.cwd, "b/wal"), "job 2");
  follow("walctl restore b new", /before with (--rebuild-tables --to 1)$/, options);
  assert.equal(succeed(["replay", "new"], options), "job 1\n");
  const file = join(options.cwd, "pages/pages.db");
  writeFileSync(file, readFileSync(file).fill("#", 4200, 4300));
  follow("walctl restore pages other", /with (--rebuild-tables)$/, options);
  assert.equal(succeed(["kv", "get", "other", "t", "k"], options).trim(), "v");
});

test("the bounds that restore suggests for a point that it cannot reach work", () => {
  const options = after(`${JOBS}; walctl append s --atomic a b c; walctl trim s --before 9 --yes`);
  follow("walctl restore b r1 --to 1", /\((--until \S+)\)/, options, "walctl restore b r1");
  follow("walctl restore b r2 --to 1", /point is LSN (\d+)/, options, "walctl restore b r2 --to");
  follow("walctl restore b r3 --to 1", /add (--rebuild-tables)$/, options);
  follow("walctl restore b r4 --to 99", /with (--to \d+)$/, options, "walctl restore b r4");
  follow("walctl restore s r5 --to 2", /point is LSN (\d+)/, options, "walctl restore s r5 --to");
});

test("the retired index that restore names, and the flags that the others name, work", () => {
  const options = after(`walctl append s a b; walctl backup s b; walctl rotate s
    walctl checkpoint s --archive-dir "it's here"; walctl truncate s --after 1 --yes
    walctl rotate s; walctl checkpoint s --archive-dir "it's here"`);
  const restore = "walctl restore b new";
  follow(`${restore} --archive "it's here"`, /with (--archive .*)$/, options, restore);
  assert.equal(succeed(["replay", "new"], options), "a\nb\n");
  follow("walctl backup s b", /add (--overwrite)/, options);
  follow("walctl checkpoint s --archive-dir elsewhere", /add (--new-archive)/, options);
});

test("what a restore lacks is on stderr and in its JSON", () => {
  const options = after(`walctl append s a; walctl backup s b
    walctl append s fragile; walctl append s c`);
  spoil(join(options.cwd, "s/wal"), "fragile");
  walctl(["repair", "s", "--yes"], options);
  const { code, stdout, stderr } = walctl(
    ["restore", "b", "r", "--archive", "s", "--json"],
    options,
  );
  const [{ kind, lsn, last_lsn }] = JSON.parse(stdout).lacks;
  assert.deepEqual([code, kind, lsn, last_lsn], [0, "table-changes", 2, 2]);
  assert.match(stderr, /warning: a repair lost LSN 2/);
});

test("a URL that cannot be used is never taken for a directory, nor shown", () => {
  const options = after("walctl append s a; walctl rotate s");
  const url = "s3://me:hunter2@bucket/events";
  for (
    const args of [
      ["checkpoint", "s", "--archive-dir", url],
      ["backup", "s", url],
      ["restore", "s", url],
      ["restore", "s", "new", "--archive", url],
      ["append", url, "a"],
      ["create", url],
      ["replay", url],
      ["verify", url],
      ["repair", url],
      ["repair", "s", "--from", url],
    ]
  ) {
    const { code, stderr } = walctl(args, options);
    assert.equal(code, 2, `${args}: ${stderr}`);
    assert.doesNotMatch(stderr, /hunter2/);
  }
  assert.deepEqual(readdirSync(options.cwd), ["s"]);
});

function isListening(port: number): Promise<boolean> {
  return new Promise((answer) => {
    const socket = connect(port, "127.0.0.1");
    socket.on("error", () => answer(false)).on("connect", () => answer(!!socket.destroy()));
  });
}

needing("rclone")(
  "the manual's rclone recipe replaces a file whose size has not changed",
  async () => {
    const manual = readFileSync(join(ROOT, "docs/backup.md"), "utf8");
    const RECIPE = /^--archive-command '(rclone .*)'$/m.exec(manual)![1];
    const [[port], served] = [await freePorts(1), tempDirectory()];
    const env = {
      RECIPE,
      RCLONE_CONFIG: "/dev/null",
      RCLONE_CONFIG_REMOTE_TYPE: "webdav",
      RCLONE_CONFIG_REMOTE_URL: `http://127.0.0.1:${port}`,
    };
    new Running("rclone", ["serve", "webdav", served, "--addr", `127.0.0.1:${port}`], { env });
    await waitFor("the WebDAV server", () => isListening(port));
    const options = after(
      `walctl append s a; walctl rotate s; walctl checkpoint s --archive-command "$RECIPE"
    for text in old new; do echo $text > probe; WALCTL_SEGMENT=probe sh -c "$RECIPE"; done`,
      env,
    );
    assert.equal(succeed(["replay", join(served, "events")], options), "a\n");
    assert.equal(readFileSync(join(served, "events/probe"), "utf8"), "new\n");
  },
);
