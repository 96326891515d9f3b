import assert from "node:assert/strict";
import { existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { verify } from "../../../src/inspect/verify.ts";
import { realDisk } from "../../../src/io/real/real_disk.ts";
import { Engine } from "../../../src/engine/engine.ts";
import { tableSpace } from "../../../src/tables/tree/keys.ts";
import { Tables } from "../../../src/tables/tables.ts";
import { entriesOf } from "../../backup/rig.ts";
import {
  BUN,
  ROOT,
  Running,
  shell,
  succeed,
  tempDirectory,
  test,
  walctl,
} from "../../support/cli.ts";

/** Checks that a copy of the busy writer's store holds whole rounds, and gives the last. */
async function lastRoundIn(path: string): Promise<number> {
  const { problems, warnings } = await verify(realDisk, path);
  assert.deepEqual([...problems, ...warnings], []);
  const engine = await Engine.open(path, { mode: "read" });
  const rounds = entriesOf(engine.log).map((entry) => Number(entry.split(" ")[1]));
  const rows = [...engine.component(Tables).scan(tableSpace("t"))];
  await engine.close();
  const last = rounds.at(-1)!;
  assert.deepEqual(rounds, rounds.map((_, index) => last - rounds.length + 1 + index));
  assert.equal(rows.length, last < 10 ? 2 : 42);
  for (const { key, value } of rows) {
    assert.equal(Number(String(value)), key.length === 1 ? last : last - last % 10);
  }
  return last;
}

test("fifty backups under constant writes and checkpoints verify, and hold whole transactions", async () => {
  const cwd = tempDirectory();
  const settings = ["--segment-size", "32K", "--cache-size", "16K", "--max-segments", "12"];
  succeed(["create", "store", ...settings], { cwd });
  const writer = new Running(BUN, [join(ROOT, "tests/backup/busy_writer.ts"), "store"], { cwd });
  await writer.waitForOutput("writing");
  const loop = "while [ ! -e stop ]; do walctl checkpoint store || exit; echo; done";
  const checkpoints = new Running("bash", ["-c", loop], { cwd });
  const reached = [];
  for (let count = 0; count < 50; count++) {
    const destination = count % 5 === 0 ? `fresh${count}` : "again";
    assert.equal(succeed(["backup", "store", destination], { cwd }), "");
    reached.push(await lastRoundIn(join(cwd, destination)));
  }
  shell("touch stop", { cwd });
  const { code, stdout, stderr } = await checkpoints.exited;
  assert.equal(code, 0, stderr);
  assert.equal((await writer.kill()).signal, "SIGKILL", writer.stderr);
  assert.deepEqual(reached, reached.toSorted((a, b) => a - b));
  assert.ok(new Set(reached).size > 10 && stdout.length > 5, `${reached}; ${stdout.length}`);
});

test("a backup is silent in a pipe, private, and reports with --json", () => {
  const cwd = tempDirectory();
  succeed(["append", "store", "a", "b"], { cwd });
  const { code, stdout, stderr } = walctl(["backup", "store", "deep/down/copy/"], { cwd });
  assert.deepEqual([code, stdout, stderr], [0, "", ""]);
  assert.equal(statSync(join(cwd, "deep/down/copy")).mode & 0o777, 0o700);
  const report = JSON.parse(succeed(["backup", "store", "deep/down/copy", "--json"], { cwd }));
  assert.deepEqual([report.last_lsn, report.bytes_copied], [2, 0]);
  assert.equal(walctl(["backup", "store", "deep"], { cwd }).code, 2);
  assert.equal(walctl(["backup", "deep/down/copy", "./deep/down/copy"], { cwd }).code, 2);
  assert.equal(walctl(["backup", "absent", "other"], { cwd }).code, 2);
  assert.ok(!existsSync(join(cwd, "other")));
});

test("a backup follows every conversion, and a lossy repair if told to, and keeps no plaintext", () => {
  const cwd = tempDirectory();
  const step = (script: string, key = "") => {
    const { code, stderr } = shell(
      `${script}
      walctl backup store copy
      walctl verify copy ${key}
      cmp <(walctl replay store ${key}) <(walctl replay copy ${key})
      test "$(walctl kv get copy t k ${key})" = confidential`,
      { cwd },
    );
    assert.equal(code, 0, `${script}: ${stderr}`);
  };
  const showsPlaintext = () =>
    readdirSync(join(cwd, "copy"), { recursive: true }).map((name) => join(cwd, "copy", `${name}`))
      .some((file) => statSync(file).isFile() && readFileSync(file).includes("confidential"));
  step(`walctl keygen one; walctl keygen two; walctl create store --segment-size 1K
    seq -f 'confidential %g' 200 | walctl append store
    walctl kv put store t k confidential; walctl checkpoint store`);
  step(`printf X | dd of="$(ls store/wal/*.wal | sed -n 2p)" bs=1 seek=300 conv=notrunc
    walctl repair store --yes
    refusal=$(walctl backup store copy 2>&1) && exit 1
    grep -q 'lost in a repair' <<< "$refusal"
    walctl backup store copy --overwrite`);
  assert.ok(showsPlaintext());
  step("walctl encrypt store --key-file one", "--key-file one");
  assert.ok(!showsPlaintext());
  step("walctl rekey store --key-file one --new-key-file two", "--key-file two");
  step("walctl rekey store --key-file two --new-key-file one --reencrypt", "--key-file one");
  step("walctl decrypt store --key-file one --yes");
});
