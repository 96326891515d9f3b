import assert from "node:assert/strict";
import { readdirSync, rmSync, writeFileSync } from "node:fs";
import { restore } from "../../../src/backup/restore/restore.ts";
import { shell, succeed, tempDirectory, walctl } from "../../support/cli.ts";
import { checkLastTen } from "./last_entries.ts";
import { nginxTest, startNginx } from "./servers.ts";

const LINES = Array.from({ length: 60_000 }, (_, n) => `${n + 1}\n`).join("");

/** An encrypted store with a backup of its first line, and an archive of all. */
function archived() {
  const options = { cwd: tempDirectory(), env: { WALCTL_KEY_FILE: "key" } };
  const made = shell(
    `walctl keygen key
    walctl create store --encrypt --segment-size 128K --archive on
    walctl append store 1
    walctl backup store backup
    seq 2 60000 | walctl append store
    walctl rotate store
    mkdir bucket
    walctl checkpoint store --archive-command 'cp "$WALCTL_SEGMENT" bucket/'`,
    options,
  );
  assert.equal(made.code, 0, made.stderr);
  const segments = readdirSync(`${options.cwd}/bucket`).filter((name) => name.endsWith(".wal"));
  return { options, segments: segments.sort() };
}

nginxTest("the last ten entries of a 130 MB archive take under 3% of it", async () => {
  await checkLastTen(1_300_000, "16MiB");
});

nginxTest("replay, inspect, verify and restore read an uploaded archive at a URL", async () => {
  const { options, segments } = archived();
  const { url } = await startNginx(options.cwd);
  for (const path of ["/bucket/", "/bucket", "/bucket/archive.json"]) {
    assert.equal(succeed(["replay", url + path, "--block-size", "16K"], options), LINES);
  }
  const small = ["--remote-cache", "32K", "--prewarm", "1M"];
  assert.equal(succeed(["replay", `${url}/bucket/`, ...small], options), LINES);
  assert.ok(LINES.startsWith(succeed(["replay", `${url}/bucket/${segments[0]}`], options)));
  const seen = JSON.parse(succeed(["inspect", `${url}/bucket/`, "--json"], options));
  assert.deepEqual([seen.entries, seen.segments.length], [60_000, segments.length]);
  assert.equal(JSON.parse(succeed(["verify", `${url}/bucket/`, "--json"], options)).ok, true);
  succeed(["restore", "backup", "new", "--archive", `${url}/bucket/`, "--to", "59999"], options);
  assert.equal(succeed(["replay", "new"], options), LINES.replace(/60000\n$/, ""));

  const archive = `${url}/bucket`;
  const report = await restore(`${options.cwd}/backup`, `${options.cwd}/library`, { archive });
  assert.equal(report.lastLsn, 60_000);
});

nginxTest(
  "a missing or damaged file on the server is exit 3, and a missing archive exit 2",
  async () => {
    const { options, segments } = archived();
    const { url } = await startNginx(options.cwd);
    for (const path of ["/none", "/none/", "/none.wal", "/key"]) {
      assert.equal(walctl(["replay", url + path], options).code, 2, path);
    }
    writeFileSync(`${options.cwd}/bucket/${segments.at(-1)}`, "spoilt");
    for (const name of [undefined, segments.at(-1), segments[1]]) {
      if (name) rmSync(`${options.cwd}/bucket/${name}`);
      const { code, stdout, stderr } = walctl(["replay", `${url}/bucket/`], options);
      assert.equal(code, 3, stderr);
      assert.ok(stdout.length > 0 && LINES.startsWith(stdout));
      assert.equal(walctl(["verify", `${url}/bucket/`], options).code, 3);
    }
  },
);

nginxTest("a password and a signature are sent, and appear in no output", async () => {
  const { options, segments } = archived();
  const guard = `if ($http_authorization != "Basic ${btoa("me:hunter2")}") { return 401; }
    if ($arg_sig != "topsecret") { return 403; }
    location /whole/ { alias ${options.cwd}/bucket/; max_ranges 0; }
    location = /link { alias ${options.cwd}/bucket/${segments[0]}; }
    location /link/ { return 403; }
    location /loop/ { return 302 $request_uri; }`;
  const { url } = await startNginx(options.cwd, guard);
  const signed = (path: string, sig = "topsecret") =>
    `${url.replace("//", "//me:hunter2@")}${path}?sig=${sig}`;
  assert.equal(succeed(["replay", signed("/whole/")], options), LINES);
  rmSync(`${options.cwd}/bucket/${segments[1]}`);
  const runs: [number, string[]][] = [
    [0, ["verify", signed("/link")]],
    [0, ["inspect", signed(`/bucket/${segments[0]}`), "--json"]],
    [3, ["replay", signed("/bucket/")]],
    [3, ["verify", signed("/bucket/"), "--json"]],
    [3, ["restore", "backup", "new", "--archive", signed("/bucket/")]],
    [6, ["replay", signed("/bucket/", "topsecret2")]],
    [6, ["replay", signed("/loop/")]],
    [2, ["inspect", signed("/none/")]],
    [2, ["backup", "store", signed("/bucket/")]],
    [2, ["checkpoint", "store", "--archive-dir", signed("/bucket/")]],
  ];
  for (const [expected, args] of runs) {
    const { code, stdout, stderr } = walctl(args, options);
    assert.equal(code, expected, `${args}: ${stderr}`);
    assert.doesNotMatch(stdout + stderr, /hunter2|topsecret/);
  }
});
