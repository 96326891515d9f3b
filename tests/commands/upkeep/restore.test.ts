import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { type RunOptions, shell, succeed, tempDirectory, test, walctl } from "../../support/cli.ts";

function run(script: string, options: RunOptions): string {
  const { code, stdout, stderr } = shell(script, options);
  assert.equal(code, 0, stderr);
  return stdout;
}

for (const encrypted of [false, true]) {
  test(`a wiped table of ${encrypted ? "an encrypted" : "a plain"} store comes back with --until`, () => {
    const env: Record<string, string> = encrypted ? { WALCTL_KEY_FILE: "key" } : {};
    const options = { cwd: tempDirectory(), env };
    const before = run(
      `walctl keygen key
      walctl create store --archive on --segment-size 4K
      walctl kv put store users ada admin > /dev/null
      walctl backup store backup
      seq -f '{"op":"put","table":"users","key":"u%g","value":"guest"}' 300 |
        walctl kv apply store > /dev/null
      walctl checkpoint store --archive-dir archive
      walctl kv scan store users`,
      options,
    );
    const until = new Date().toISOString();
    run(
      `walctl kv scan store users | cut -f1 |
        sed 's/.*/{"op":"delete","table":"users","key":"&"}/' > wipe
      walctl kv apply store --input wipe
      walctl rotate store
      walctl checkpoint store --archive-dir archive
      rm -r store`,
      options,
    );
    succeed(["restore", "backup", "new", "--archive", "archive", "--until", until], options);
    assert.equal(succeed(["kv", "scan", "new", "users"], options), before);
    assert.equal(before.split("\n").length, 302);
    assert.equal(JSON.parse(succeed(["inspect", "new", "--json"], options)).encrypted, encrypted);
    succeed(["verify", "new"], options);
    succeed(["restore", "backup", "latest", "--archive", "archive"], options);
    assert.equal(walctl(["kv", "scan", "latest", "users"], options).stdout, "");
  });
}

test("it says when it stops short of the bound, and the time that it prints can be given back", () => {
  const options = { cwd: tempDirectory() };
  run(
    "walctl append store a; walctl append store --atomic b c d; walctl backup store copy",
    options,
  );
  const short = walctl(["restore", "copy", "one", "--to", "3"], options);
  assert.match(short.stderr, /up to LSN 1, .*: LSN 3 lies within a transaction or a batch/);
  const late = walctl(["restore", "copy", "two", "--until", "0"], options);
  assert.match(late.stderr, /up to LSN 4, .* hold nothing later/);
  const { time } = JSON.parse(succeed(["replay", "store", "--json", "--limit", "1"], options));
  const report = succeed(["restore", "copy", "three", "--until", time, "--json"], options);
  assert.deepEqual(JSON.parse(report), { last_lsn: 1, last_time: time, reached_end: false });
  for (
    const flags of [["--to", "5"], ["--until", "1d"], ["--archive", "none"], ["--archive", ""]]
  ) {
    assert.equal(walctl(["restore", "copy", "four", ...flags], options).code, 2, `${flags}`);
  }
});

test("after a rekey either key restores; after a new data key the archive keeps both eras", () => {
  const options = { cwd: tempDirectory() };
  const archive = "walctl rotate store; walctl checkpoint store --archive-dir archive";
  const printed = run(
    `walctl keygen one; walctl keygen two
    walctl append store a --key-file one > /dev/null
    walctl backup store backup
    walctl rekey store --key-file one --new-key-file two
    export WALCTL_KEY_FILE=two
    walctl append store b > /dev/null; ${archive}
    for key in one two; do
      walctl restore backup "by-$key" --archive archive --key-file $key
      walctl replay "by-$key" --key-file $key
    done
    walctl rekey store --new-key-file one --reencrypt
    export WALCTL_KEY_FILE=one
    walctl append store c > /dev/null; ${archive}
    walctl replay archive`,
    options,
  );
  assert.equal(printed, "a\nb\na\nb\na\nb\nc\n");
  const { code, stderr } = walctl(["restore", "backup", "new", "--archive", "archive"], options);
  assert.equal(code, 3);
  const retired = /encryption of the store was changed.* --archive (\S+)\n$/.exec(stderr)![1];
  const report = succeed(["restore", "backup", "new", "--archive", retired, "--json"], options);
  assert.equal(JSON.parse(report).last_lsn, 2);
});

test("a failing archive command is exit 6 and keeps the segment; it is given no secret", () => {
  const options = { cwd: tempDirectory(), env: { WALCTL_KEY_FILE: "key" } };
  const store = "it's a $(store)";
  const segments = () => readdirSync(join(options.cwd, store, "wal"));
  succeed(["keygen", "key"], options);
  succeed(["create", store, "--archive", "on"], options);
  succeed(["append", store, "a"], options);
  succeed(["trim", store, "--all", "--yes"], options);
  const [first] = segments();
  const archive = (command: string) =>
    walctl(["checkpoint", store, "--json", "--archive-command", command], options);
  for (const command of ["exit 7", "kill -9 $$", "no-such-uploader"]) {
    assert.equal(archive(command).code, 6);
    assert.ok(segments().includes(first));
  }
  assert.equal(archive(" ").code, 2);
  const { stdout } = archive('mkdir -p out; cp "$WALCTL_SEGMENT" out; env > env; echo uploaded');
  assert.equal(JSON.parse(stdout).segments_archived, 1);
  assert.ok(!segments().includes(first));
  assert.doesNotMatch(readFileSync(join(options.cwd, "env"), "utf8"), /WALCTL_KEY_FILE/);
  assert.equal(succeed(["replay", "out"], options), "a\n");
});
