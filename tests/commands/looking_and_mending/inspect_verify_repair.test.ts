// verify, inspect and repair, through the real binary.
import assert from "node:assert/strict";
import { appendFileSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { realDisk } from "../../../src/io/real/real_disk.ts";
import {
  shell,
  start,
  succeed,
  tempDirectory,
  tempStore,
  Terminal,
  terminalTest,
  test,
  walctl,
} from "../../support/cli.ts";
import { filesOf, segmentsOf } from "../../support/damaged_stores.ts";

const lines = (text) => text.trimEnd().split("\n").map((line) => JSON.parse(line));
const segments = (store) => segmentsOf(realDisk, store);

/** Flips two bits, which is one more than a checksum can correct. */
function flip(file, offset) {
  const bytes = readFileSync(file);
  bytes[offset < 0 ? bytes.length + offset : offset] ^= 5;
  writeFileSync(file, bytes);
}

/** Three entries in frames of their own, of which the second is damaged. */
function damagedStore(store = tempStore()) {
  for (const entry of ["first", "second", "third"]) succeed(["append", store, entry]);
  const [file] = segments(store);
  flip(file, readFileSync(file).indexOf("second"));
  return store;
}

function busyStore() {
  const store = tempStore();
  const { code, stderr } = shell(`walctl append ${store} --topic news one $'t\\e[31mwo'
    walctl kv put ${store} users alice admin --principal root
    walctl checkpoint ${store}
    walctl consume ${store} reader --limit 1
    printf '\\xff' | walctl append ${store} --raw`);
  assert.equal(code, 0, stderr);
  return store;
}

test("verify names the file, the offset and the LSNs, and exits 3", () => {
  const store = damagedStore();
  const { code, stdout, stderr } = walctl(["verify", store]);
  assert.equal(code, 3);
  assert.match(stdout, /\.wal at offset \d+: .* LSN 2 cannot be read\n.*: 1 problem/);
  assert.match(stderr, /walctl repair .* --dry-run/);
  const { ok, problems: [problem] } = JSON.parse(walctl(["verify", store, "--json"]).stdout);
  const { kind, file, first_lsn, last_lsn, offset } = problem;
  assert.deepEqual([ok, kind, file, first_lsn, last_lsn], [
    false,
    "bad-frame",
    segments(store)[0],
    2,
    2,
  ]);
  assert.ok(offset > 192);
});

test("a torn tail is listed under warnings, and verify exits 0", () => {
  const store = tempStore();
  succeed(["append", store, "one"]);
  appendFileSync(segments(store)[0], "half a frame");
  const { ok, problems, warnings } = JSON.parse(succeed(["verify", store, "--json"]));
  assert.deepEqual([ok, problems, warnings[0].kind], [true, [], "torn-tail"]);
  succeed(["repair", store, "--dry-run"]);
  assert.match(succeed(["repair", store]), /cut the torn tail[^]*nothing was lost/);
  assert.match(succeed(["repair", store]), /nothing to repair/);
});

test("what is not a store is exit 2, and none is created", () => {
  const directory = tempDirectory();
  writeFileSync(join(directory, "text"), "hello\n");
  for (const command of ["verify", "inspect", "repair"]) {
    for (const name of ["missing", "text"]) {
      assert.equal(walctl([command, join(directory, name)]).code, 2);
    }
  }
  assert.deepEqual(realDisk.list(directory), ["text"]);
});

test("inspect sums up a store, and says what holds its oldest segment", () => {
  const store = busyStore();
  const summary = JSON.parse(succeed(["inspect", store, "--json"]));
  const { format_version, first_lsn, last_lsn, checkpoint_lsn, entries, encrypted } = summary;
  assert.deepEqual([format_version, first_lsn, last_lsn, checkpoint_lsn, entries, encrypted], [
    1,
    1,
    6,
    5,
    3,
    false,
  ]);
  const [file] = segments(store);
  const bytes = readFileSync(file).length;
  assert.deepEqual(summary.segments, [{ file, first_lsn: 1, last_lsn: 6, bytes, sealed: false }]);
  assert.deepEqual(summary.topics.map(({ name, entries }) => [name, entries]), [["default", 1], [
    "news",
    2,
  ]]);
  assert.deepEqual(summary.tables, [{ name: "users", rows: 1 }]);
  assert.deepEqual(summary.cursors, [{ name: "reader", position: 1, topic: null, lag: 2 }]);
  assert.equal(summary.oldest_segment_held_by.reason, "entries");
  assert.match(succeed(["inspect", store]), /oldest segment +stays for its entries/);

  const lone = join(tempDirectory(), "copy");
  writeFileSync(lone, readFileSync(join(store, "pages.db")));
  assert.deepEqual(JSON.parse(succeed(["inspect", lone, "--json"])).tables, summary.tables);
  assert.match(succeed(["verify", lone]), /ok \(2 pages/);
  assert.equal(JSON.parse(succeed(["inspect", file, "--json"])).entries, 3);
});

test("inspect lists records, follows a transaction, and dumps bytes", () => {
  const store = busyStore();
  const all = lines(succeed(["inspect", store, "--records", "--json"])).filter(({ lsn }) => lsn);
  assert.deepEqual(all.map(({ type }) => type), [
    "entry",
    "entry",
    "begin",
    "change",
    "commit",
    "entry",
  ]);
  assert.equal(all[5].data_base64, "/w==");
  assert.match(succeed(["inspect", store, "--records"]), /cursor +"reader" at 1\n/);
  const chain = lines(succeed(["inspect", store, "--txn", "3", "--json"]));
  assert.deepEqual(chain, all.slice(2, 5));
  assert.deepEqual([chain[1].key, chain[1].after, chain[2].principal], [
    "alice",
    { value: "admin" },
    "root",
  ]);
  assert.equal(walctl(["inspect", store, "--txn", "4"]).code, 1);
  const text = succeed(["inspect", store, "--records", "--from", "2", "--to", "2", "--hex"]);
  assert.match(text, /^.*\n +2 .*"t\\x1b\[31mwo"\n +00000000 +74 1b 5b .*\n$/);
  const [frame] = lines(succeed(["inspect", store, "--hex", "--json"]));
  assert.equal(frame.hex, readFileSync(frame.file).toString("hex", 192, 192 + frame.bytes));
  assert.equal(walctl(["inspect", store, "--records", "--map"]).code, 2);
});

test("inspect shows a page's cells, and marks damage on the map", () => {
  const store = busyStore();
  const { type, cells } = JSON.parse(succeed(["inspect", store, "--page", "1", "--json"]));
  assert.deepEqual([type, cells[0].table, cells[0].key, cells[0].value], [
    "leaf",
    "users",
    "alice",
    "admin",
  ]);
  assert.match(succeed(["inspect", store, "--page", "0"]), /checkpoint LSN +5/);
  assert.equal(walctl(["inspect", store, "--page", "9"]).code, 1);
  assert.match(succeed(["inspect", store, "--map"]), /\[\.*=+.*C.*\][^]*0 {2}Hl\n/);
  flip(join(store, "pages.db"), 5000);
  flip(segments(store)[0], -1);
  const { code, stdout } = walctl(["inspect", store, "--map"]);
  assert.equal(code, 3);
  assert.match(stdout, /X\][^]*0 {2}HX\n/);
});

test("repair needs consent to lose data, and --max-loss bounds a repair that nobody watches", () => {
  const store = damagedStore();
  const before = filesOf(realDisk, store);
  const refusals = [[[], 2], [["--dry-run"], 3], [["--yes", "--max-loss", "0"], 3]];
  for (const [flags, expected] of refusals) {
    const { code, stdout } = walctl(["repair", store, "--json", ...flags]);
    const { changed, lost_records } = JSON.parse(stdout);
    assert.deepEqual([code, changed, lost_records], [expected, false, 1]);
  }
  assert.deepEqual(filesOf(realDisk, store), before);
  const { lost } = JSON.parse(succeed(["repair", store, "--yes", "--max-loss", "1", "--json"]));
  assert.deepEqual(lost.map(({ first_lsn, last_lsn }) => [first_lsn, last_lsn]), [[2, 2]]);
  assert.equal(succeed(["replay", store]), "first\nthird\n");
  assert.match(succeed(["inspect", store]), /gap\n +LSN 2\n/);
});

test("no command but repair removes acknowledged data that is damaged", () => {
  const store = tempStore();
  for (const entry of ["first", "last"]) succeed(["append", store, entry]);
  const [file] = segments(store);
  flip(file, -5);
  const before = readFileSync(file);
  for (
    const [command, ...rest] of [["append", "more"], ["checkpoint"], ["rotate"], ["replay"], [
      "verify",
    ], ["inspect"]]
  ) {
    assert.equal(walctl([command, store, ...rest]).code, 3, command);
  }
  assert.deepEqual(readFileSync(file), before);
  succeed(["repair", store, "--yes"]);
  assert.ok(
    [...filesOf(realDisk, join(store, "quarantine")).values()].some((bytes) =>
      bytes.equals(before)
    ),
  );
  assert.equal(succeed(["append", store, "more"]), "3\n");
});

test("one bad byte in a million entries costs one frame, and nothing with a backup", () => {
  const cwd = tempDirectory();
  const run = (script) => {
    const { code, stdout, stderr } = shell(script, { cwd });
    assert.equal(code, 0, stderr);
    return stdout;
  };
  run("seq 1000000 > input; walctl append store < input; walctl backup store backup");
  flip(segments(join(cwd, "store"))[0], 4_000_000);
  run("cp -r store twin; walctl repair twin --from backup; walctl replay twin | cmp - input");
  const { lost } = JSON.parse(run("walctl repair store --yes --json"));
  const [{ first_lsn: first, last_lsn: last }] = lost;
  assert.ok(lost.length === 1 && (last - first + 1) * "500000".length < 65536);
  run(`walctl verify store; walctl replay store | cmp - <(sed ${first},${last}d input)`);
});

test("an archive can be verified and inspected, and supplies a missing segment", () => {
  const [store, archive] = [tempStore(), tempStore()];
  for (const entry of ["one", "two"]) {
    succeed(["append", store, entry]);
    succeed(["rotate", store]);
  }
  succeed(["checkpoint", store, "--archive-dir", archive]);
  assert.match(succeed(["verify", archive]), /ok \(2 entries, 2 segments/);
  assert.equal(JSON.parse(succeed(["inspect", archive, "--json"])).last_lsn, 2);
  rmSync(segments(store)[0]);
  assert.match(succeed(["repair", store, "--from", archive]), /take LSN 1 from/);
  assert.equal(succeed(["replay", store]), "one\ntwo\n");
  succeed(["checkpoint", store, "--archive-dir", archive]);
  succeed(["verify", archive]);
});

test("verify and inspect raise no alarm beside writers and checkpoints", async () => {
  const store = tempStore();
  succeed(["create", store, "--segment-size", "4K", "--max-segments", "4"]);
  const writer = start(["append", store, "--ack"]);
  const feed = setInterval(() => writer.write(`${"x".repeat(900)}\n`), 2);
  try {
    for (let round = 0; round < 5; round++) {
      const commands = [["kv", "put", store, "t", "k", "v"], ["checkpoint", store], [
        "verify",
        store,
      ], ["inspect", store]];
      for (
        const { code, stdout, stderr } of await Promise.all(
          commands.map((args) => start(args).end()),
        )
      ) {
        assert.equal(code, 0, stdout + stderr);
        assert.doesNotMatch(stdout, /warning/);
      }
    }
  } finally {
    clearInterval(feed);
  }
  assert.equal((await writer.end()).code, 0);
});

terminalTest("on a terminal, repair shows its plan and asks, and no is the default", async () => {
  const cwd = tempDirectory();
  damagedStore(join(cwd, "store"));
  const terminal = new Terminal({ cwd });
  const refused = terminal.run("walctl repair store");
  assert.match(await terminal.waitFor("losing 1 record?"), /loses +LSN 2: damaged/);
  terminal.press("Enter");
  assert.equal((await refused).code, 2);
  const agreed = terminal.run("walctl repair store");
  await terminal.waitFor(/cancelled[^]*losing 1 record\?/);
  terminal.press("y");
  assert.match((await agreed).screen, /store: repaired; 1 record lost/);
});
