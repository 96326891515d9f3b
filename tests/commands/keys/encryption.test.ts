// keygen, encrypt, decrypt and rekey, and the other commands on an encrypted store.
import assert from "node:assert/strict";
import { existsSync, readFileSync, statSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { CIPHERS } from "../../../src/crypto/encryption.ts";
import { realDisk } from "../../../src/io/real/real_disk.ts";
import {
  BUN,
  DENO,
  ROOT,
  runProgram,
  shell,
  start,
  succeed,
  tempDirectory,
  test,
  walctl,
} from "../../support/cli.ts";
import {
  filesOf,
  KEY,
  markedFiles,
  markedStore,
  MARKER,
  NEW_KEY,
  putFiles,
} from "../../support/marked_store.ts";

/** A directory with two key files and, if `secret` is not null, the marked store as `s`. */
async function workplace(secret?: typeof KEY | null) {
  const cwd = tempDirectory();
  writeFileSync(join(cwd, "key"), KEY.key.toString("hex"));
  writeFileSync(join(cwd, "new"), NEW_KEY.key);
  const store = join(cwd, "s");
  if (secret !== null) putFiles(realDisk, store, filesOf(await markedStore({ secret })));
  return {
    cwd,
    store,
    run: (line: string, env?: Record<string, string>) => walctl(line.split(" "), { cwd, env }),
    ok: (line: string, input?: string) => succeed(line.split(" "), { cwd, input }),
  };
}

test("keygen writes a new key that only its owner can read, and never overwrites", async () => {
  const { cwd, run, ok } = await workplace(null);
  assert.deepEqual(shell("umask 0; walctl keygen a; walctl keygen b", { cwd }).stderr, "");
  const key = readFileSync(join(cwd, "a"), "utf8");
  assert.match(key, /^[0-9a-f]{64}\n$/);
  assert.notEqual(key, readFileSync(join(cwd, "b"), "utf8"));
  assert.equal(statSync(join(cwd, "a")).mode & 0o777, 0o600);
  symlinkSync("nowhere", join(cwd, "link"));
  for (const name of ["a", "link", "."]) {
    const { code, stderr } = run(`keygen ${name}`);
    assert.deepEqual([code, /already exists/.test(stderr)], [2, true], name);
  }
  assert.equal(readFileSync(join(cwd, "a"), "utf8"), key);
  assert.equal(run("keygen missing/k").code, 6);
  assert.match(ok("keygen -"), /^[0-9a-f]{64}\n$/);
  assert.ok(!existsSync(join(cwd, "nowhere")) && !existsSync(join(cwd, "-")));
});

test("a store reads the same through each conversion, and each warns of old copies", async () => {
  const { cwd, store, run, ok } = await workplace();
  writeFileSync(join(cwd, "phrase"), "\ufeffcorrect horse\r\n");
  const content = ok("export s");
  assert.match(content, /PLANTED-value/);
  const convert = (line: string, keyFlag: string, cipher: string | null) => {
    const { code, stdout, stderr } = run(`${line} --json`);
    assert.equal(code, 0, stderr);
    assert.match(stderr, /Earlier backups and archives keep the old form and key/);
    const { changed, encrypted, cipher: reported } = JSON.parse(stdout);
    assert.deepEqual([changed, encrypted, reported], [true, cipher !== null, cipher]);
    assert.equal(ok(`export s${keyFlag}`), content);
    assert.equal(markedFiles(realDisk, store).length === 0, cipher !== null);
  };
  convert("encrypt s --key-file key", " --key-file key", CIPHERS[0]);
  convert(
    "rekey s --key-file key --new-passphrase-file phrase",
    " --passphrase-file phrase",
    CIPHERS[0],
  );
  const anew = `--new-key-file new --reencrypt --cipher ${CIPHERS[1]}`;
  const { code } = run(`rekey s ${anew}`, { WALCTL_PASSPHRASE: "correct horse" });
  assert.equal(code, 0);
  convert(`rekey s --key-file new ${anew}`, " --key-file new", CIPHERS[1]);
  assert.equal(run("decrypt s --key-file new").code, 2);
  convert("decrypt s --key-file new --yes", "", null);
  assert.match(run("decrypt s --key-file new --yes").stderr, /already in plaintext/);
});

test("a missing or wrong key is exit 5, is never called damage, and changes nothing", async () => {
  const { cwd, store, run } = await workplace(KEY);
  const before = filesOf(realDisk, store);
  writeFileSync(join(cwd, "lone.wal"), before.get("wal/0000000001-0000000000000001.wal")!);
  const needKey = [
    ...["append s x", "replay s", "kv get s t k", "kv put s t k v", "block put s key", "export s"],
    ...["consume s c", "cursor list s", "checkpoint s", "erase s 1 --yes", "encrypt s"],
    ...["decrypt s --yes", "rekey s --new-key-file new"],
  ];
  const refused = [
    ...needKey,
    ...[...needKey, "verify s", "inspect s", "repair s --yes"].map((line) =>
      `${line} --key-file new`
    ),
    "replay lone.wal --key-file key",
    "replay s --key-file absent",
    "replay s --key-file s/head",
    "replay s --passphrase-file key",
  ];
  for (const line of refused) {
    const { code, stdout, stderr } = run(line);
    assert.deepEqual([code, stdout], [5, ""], `${line}: ${stderr}`);
    assert.doesNotMatch(stderr, /damage|repair/, line);
  }
  assert.equal(run("rekey s --key-file key").code, 2);
  assert.deepEqual(filesOf(realDisk, store), before);
});

test("without the key, verify and inspect check the structure and say what they could not", async () => {
  const { store, run, ok } = await workplace(KEY);
  const views = ["", " --json", " --records", " --map", " --page 1", " --records --hex"];
  for (const line of ["verify s", "verify s --json", ...views.map((view) => `inspect s${view}`)]) {
    const { code, stdout, stderr } = run(line);
    assert.equal(code, 0, `${line}: ${stderr}`);
    assert.match(stdout + stderr, /not authenticated/, line);
    assert.ok(!stdout.includes(MARKER), line);
  }
  const [blind, seeing] = ["", " --key-file key"].map((key) =>
    JSON.parse(ok(`inspect s --json${key}`))
  );
  for (const field of ["encrypted", "first_lsn", "last_lsn", "entries", "segments"]) {
    assert.deepEqual(blind[field], seeing[field]);
  }
  assert.doesNotMatch(ok("verify s --key-file key"), /not authenticated/);
  const segment = join(store, "wal/0000000001-0000000000000001.wal");
  writeFileSync(segment, readFileSync(segment).fill(0, 5000, 5004));
  assert.equal(run("verify s").code, 3);
});

test("a key never leads to plaintext: a plain store refuses it, and a new store takes it", async () => {
  const { cwd, store, run } = await workplace();
  const before = filesOf(realDisk, store);
  const writes = [
    `append s ${MARKER}`,
    `kv put s t k ${MARKER}`,
    "block put s row",
    "kv apply s --input row",
  ];
  writeFileSync(join(cwd, "row"), `{"op":"put","table":"t","key":"k","value":"${MARKER}"}\n`);
  for (const [index, line] of writes.entries()) {
    const env = { WALCTL_KEY_FILE: "key" };
    assert.equal(run(`${line} --key-file key`).code, 5, line);
    assert.equal(run(line, env).code, 5, line);
    assert.equal(run(line.replace(" s ", ` made${index} `), env).code, 0, line);
    assert.deepEqual(markedFiles(realDisk, join(cwd, `made${index}`)), []);
    assert.equal(run(`export made${index}`).code, 5);
  }
  assert.deepEqual(filesOf(realDisk, store), before);
});

test("an append that runs across encrypt stops with exit 5, and writes no plaintext", async () => {
  const { cwd, store, ok } = await workplace(null);
  const writer = start(["append", "s", "--ack"], { cwd });
  writer.write(`${MARKER} before\n`);
  await writer.waitForOutput("1\n");
  const follower = start(["replay", "s", "-f"], { cwd });
  await follower.waitForOutput("before\n");
  ok("encrypt s --key-file key");
  writer.write(`${MARKER} after\n`);
  for (const { code, stderr } of [await writer.end(), await follower.exited]) {
    assert.equal(code, 5, stderr);
    assert.match(stderr, /encryption of s was changed/);
  }
  assert.deepEqual(markedFiles(realDisk, store), []);
  assert.equal(ok("replay s --key-file key"), `${MARKER} before\n`);
});

test("no secret reaches a child", async () => {
  const { cwd } = await workplace(KEY);
  const env = { WALCTL_KEY_FILE: "key", WALCTL_PASSPHRASE: "hunter2", OTHER: "kept" };
  const script = `walctl consume s c --limit 1 --exec 'env > handler'
    walctl checkpoint s --archive-command 'env > archiver'`;
  assert.equal(shell(script, { cwd, env }).code, 0);
  for (const name of ["handler", "archiver"]) {
    const seen = readFileSync(join(cwd, name), "utf8");
    assert.match(seen, /OTHER=kept/);
    assert.doesNotMatch(seen, /hunter2|WALCTL_KEY_FILE|WALCTL_PASSPHRASE/);
  }
});

test("a key can come through a pipe", async () => {
  const { cwd } = await workplace(KEY);
  const script = `walctl rekey s --key-file <(cat key) --new-key-file <(base64 new) 2>/dev/null
    walctl replay s --last 1 --key-file /dev/stdin < new`;
  assert.equal(shell(script, { cwd }).stdout, `${MARKER}-last\n`);
});

test("Bun and Deno open what the other has sealed", async () => {
  const { cwd } = await workplace(null);
  const program = join(ROOT, "tests/crypto/exchange_program.ts");
  const [bun, deno] = [[BUN], [DENO, "run", "-A", "--no-check"]];
  const outputs = [bun, deno, bun].map(([runtime, ...args]) => {
    const { code, stdout, stderr } = runProgram(runtime, [...args, program], { cwd });
    assert.equal(code, 0, stderr);
    return stdout;
  });
  const seen = (runtimes: string) => `${runtimes} ${runtimes}\n`.repeat(CIPHERS.length);
  assert.deepEqual(outputs, ["bun", "bun,deno", "bun,deno,bun"].map(seen));
});

test("a plain store loads no cipher code, and an encrypted one only its own cipher", async () => {
  const { cwd } = await workplace();
  const preload = join(cwd, "preload.js");
  writeFileSync(
    preload,
    'process.on("exit", () => console.error(Object.keys(require.cache).join()))',
  );
  const loadedBy = (line: string) => {
    const args = ["--preload", preload, join(ROOT, "main.ts"), ...line.split(" ")];
    const { code, stderr } = runProgram(BUN, args, { cwd });
    assert.equal(code, 0, stderr);
    return [...new Set(stderr.match(/@noble|(?<=src\/crypto\/)(cipher|keys|xaes|xchacha)/g))]
      .sort();
  };
  for (const line of ["append p x", "replay s", "kv put s t k v", "consume s c", "verify s"]) {
    assert.deepEqual(loadedBy(line), [], line);
  }
  const xaes = loadedBy(`create a --key-file key --cipher ${CIPHERS[1]}`);
  assert.deepEqual(xaes, ["cipher", "keys", "xaes"]);
  assert.deepEqual(loadedBy("create b --key-file key"), ["@noble", "cipher", "keys", "xchacha"]);
});
