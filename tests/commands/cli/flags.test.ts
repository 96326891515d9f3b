// No flag is ignored, no value is changed in silence, and no message gives a secret away.
import assert from "node:assert/strict";
import { hideSecret, shellPath, shellWord } from "../../../src/errors.ts";
import { durationFrom, sizeFrom } from "../../../src/units.ts";
import { runProgram, shell, succeed, tempDirectory, test, walctl } from "../../support/cli.ts";

test("a shell reads a quoted word back as it was", () => {
  const words = ["plain", "", "a b", "it's", "$(x) `y` *", "~", "a\nb\x1b1", "\\'\t", "é\u202e"];
  const script = `printf '%s\\0' ${words.map(shellWord).join(" ")}`;
  assert.deepEqual(shell(script).stdout.split("\0").slice(0, -1), words);
  assert.equal(shellPath("-s"), "./-s");
});

test("advice works when it is pasted", () => {
  const cwd = tempDirectory();
  const [, advice] = /`(.*)`/.exec(walctl(["replay", "ada's logs"], { cwd }).stderr)!;
  assert.equal(shell(advice, { cwd }).code, 0);
  succeed(["replay", "ada's logs"], { cwd });
});

test("an address is shown without its secrets", () => {
  assert.equal(hideSecret("nats://ada:p@ss,w/rd@host:4222"), "nats://***@host:4222");
  assert.equal(hideSecret("https://host/a?sig=abc&x=1"), "https://host/a?sig=***&x=***");
});

test("no message repeats a secret, wherever on the line it was put", () => {
  const cwd = tempDirectory();
  const url = "ftp://ada:TELLTALE@127.0.0.1/x?sig=TELLTALE";
  const key = "7e117a1e".repeat(8);
  for (
    const words of [
      [url],
      ["import", "s", url],
      ["replay", "s", `--since=${url}`],
      ["replay", "s", "--passphrase=TELLTALE"],
      ["--passphrase=TELLTALE", "replay"],
      ["replay", "s", "--key-file", key],
      ["serve", "s", "--addr", "ada:TELLTALE@127.0.0.1:0"],
    ]
  ) {
    const { code, stderr } = walctl(words, { cwd });
    assert.notEqual(code, 0);
    assert.doesNotMatch(stderr, /TELLTALE|7e117a1e/);
  }
});

test("a fraction of a unit is exact, and a fraction of a byte is refused", () => {
  assert.deepEqual(["1.1h", "0.07s", "0.1ms"].map(durationFrom), [3_960_000, 70, 1]);
  assert.deepEqual(["1.5K", "2.0", "0.0M"].map(sizeFrom), [1536, 2, 0]);
  for (const text of ["0.5", "1.5", "0.0001K"]) assert.equal(sizeFrom(text), undefined);
});

test("a flag that can do nothing earns a warning", () => {
  const cwd = tempDirectory();
  for (
    const line of ["append s a --raw", "replay s --timeout 1s", "consume s c --peek --principal p"]
  ) {
    const { code, stderr } = walctl(line.split(" "), { cwd });
    assert.equal(code, 0);
    assert.match(stderr, /^walctl: warning: --\w+ has no effect/);
  }
});

test("inspect shows who maintained a store, and an encrypted store hides the name", () => {
  const cwd = tempDirectory();
  shell("walctl append s a b c d; walctl keygen old; walctl keygen new", { cwd });
  const lines = [
    "erase s 2 --yes",
    "truncate s --after 3 --yes",
    "trim s --before 2 --yes",
    "config s max-age 1d",
    "rotate s",
    "checkpoint s",
    "consume s c",
    "cursor set s c 1",
    "cursor delete s c",
    "encrypt s --key-file old",
    "rekey s --key-file old --new-key-file new --reencrypt",
  ];
  for (const line of lines) succeed([...line.split(" "), "--principal", "night-shift"], { cwd });
  const run = (line) => walctl([...line.split(" "), "--key-file", "new"], { cwd });
  assert.equal(run("erase s 99 --yes --request-id r7").code, 1);
  const { operations } = JSON.parse(run("inspect s --json").stdout);
  assert.deepEqual(
    operations.map((
      { action, principal, request_id, outcome },
    ) => [action, principal ?? request_id, outcome]),
    [...lines.map((line) => [line.split(/ s\b/)[0], "night-shift", "done"]), [
      "erase",
      "r7",
      "failed",
    ]],
  );
  assert.match(run("inspect s").stdout, /erase LSN 2 +night-shift +done/);
  assert.equal(runProgram("grep", ["-rq", "night-shift", "s"], { cwd }).code, 1);
});
