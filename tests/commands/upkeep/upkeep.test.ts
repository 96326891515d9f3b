// checkpoint, rotate, trim, truncate and erase.
import assert from "node:assert/strict";
import { succeed, tempStore, Terminal, terminalTest, test, walctl } from "../../support/cli.ts";

function json(args) {
  return JSON.parse(succeed([...args, "--json"]));
}

test("what destroys data needs --yes off a terminal, and is then silent", () => {
  const store = tempStore();
  succeed(["append", store, "a", "b", "c", "d", "e"]);
  const steps = [
    [["trim", store, "--before", "2"], "bcde"],
    [["truncate", store, "--after", "4"], "bcd"],
    [["erase", store, "3"], "bd"],
    [["trim", store, "--all"], ""],
  ];
  let before = "abcde";
  for (const [args, after] of steps) {
    const refused = walctl(args);
    assert.equal(refused.code, 2);
    assert.match(refused.stderr, /--yes/);
    assert.equal(succeed(["replay", store, "--raw"]), before);
    const { code, stdout, stderr } = walctl([...args, "--yes"]);
    assert.deepEqual([code, stdout, stderr], [0, "", ""]);
    assert.equal(succeed(["replay", store, "--raw"]), before = after);
    succeed(["verify", store]);
  }
  assert.equal(succeed(["append", store, "f"]), "5\n");
});

terminalTest("on a terminal it asks, and no is the default", async () => {
  const store = tempStore();
  succeed(["append", store, "a", "b"]);
  const terminal = new Terminal();
  const declined = terminal.run(`walctl trim ${store} --all`);
  await terminal.waitFor("Discard the entries at LSNs 1 to 2");
  terminal.press("Enter");
  assert.equal((await declined).code, 2);
  const agreed = terminal.run(`walctl truncate ${store} --after 1`);
  await terminal.waitFor("Discard LSN 2");
  terminal.type("y");
  assert.equal((await agreed).code, 0);
  assert.equal(succeed(["replay", store]), "a\n");
});

test("each reports what it did in JSON", () => {
  const store = tempStore();
  succeed(["create", store]);
  assert.equal(json(["rotate", store]).rotated, false);
  succeed(["kv", "put", store, "t", "k", "v"]);
  assert.equal(json(["rotate", store]).first_lsn, 4);
  succeed(["append", store, "a", "b", "c"]);
  const { checkpoint_lsn: lsn } = json(["checkpoint", store]);
  assert.equal(lsn, 6);
  assert.equal(json(["checkpoint", store]).pages_written, 0);
  assert.deepEqual(json(["erase", store, "5", "-y"]), { erased: [5], quarantine_removed: [] });
  assert.deepEqual(json(["truncate", store, "--after", "5", "-y"]), { last_lsn: 5, removed: 1 });
  assert.equal(json(["trim", store, "--all", "-y"]).first_lsn, 6);
  assert.equal(succeed(["kv", "get", store, "t", "k"]), "v");
});

test("mistakes have their exit codes, and change nothing", () => {
  const store = tempStore();
  for (const name of ["checkpoint", "rotate"]) assert.equal(walctl([name, store]).code, 2);
  succeed(["append", store, "a"]);
  const mistakes = [
    [2, "trim"],
    [2, "trim", "--all", "--before", "1"],
    [2, "trim", "--before", "3"],
    [2, "truncate"],
    [2, "erase", "x"],
    [1, "erase", "1", "2"],
  ];
  for (const [code, name, ...words] of mistakes) {
    assert.equal(walctl([name, store, ...words, "--yes"]).code, code, `${name} ${words}`);
  }
  assert.equal(succeed(["replay", store]), "a\n");
});
