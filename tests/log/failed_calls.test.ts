// Real system calls that fail, by strace or by a limit.
import assert from "node:assert/strict";
import { appendFileSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { realDisk } from "../../src/io/real/real_disk.ts";
import type { Disk } from "../../src/io/disk.ts";
import { entryLabel } from "../../src/log/format/label.ts";
import { Engine } from "../../src/engine/engine.ts";
import {
  Running,
  runProgram,
  shell,
  straceTest,
  succeed,
  tempDirectory,
  tempStore,
  test,
  WALCTL,
} from "../support/cli.ts";
import {
  assertFails,
  assertHolds,
  linesOf,
  segmentsOf,
  stateOf,
  storeWith,
} from "./store_files.ts";

/** The arguments of strace that make `call` fail as `how` says, on one file if it is given. */
function failing(call: string, how: string, path?: string): string[] {
  const only = path ? ["-P", path] : [];
  return ["-o", "/dev/null", ...only, "-e", call, "-e", `inject=${call}:${how}`, WALCTL];
}

test("a write that stops in its middle is exit 6 and is cut off", () => {
  const store = storeWith("first");
  const [segment] = segmentsOf(store);
  const { size } = statSync(segment);
  const outcome = shell(`trap '' XFSZ; ulimit -f 8; walctl append "$STORE" --raw`, {
    env: { STORE: store },
    input: "x".repeat(20_000),
  });
  assertFails(outcome, 6, /cannot write .* at offset 8192.*no entry was appended/);
  assert.equal(statSync(segment).size, size);
  assertHolds(store, ["first"]);
});

straceTest(
  "a full disk at any write of an append or a rotation keeps what was acknowledged",
  () => {
    for (let nth = 1, failed = true; failed; nth++) {
      const store = tempStore();
      succeed(["create", store, "--segment-size", "1K"]);
      succeed(["append", store, "a".repeat(600)]);
      const full = failing("pwrite64", `error=ENOSPC:when=${nth}+`);
      const outcome = runProgram("strace", [...full, "append", store, "b".repeat(600)]);
      failed = outcome.code !== 0;
      if (failed) assertFails(outcome, 6, /no space left on the disk/);
      else assert.ok(nth > 4);
      assertHolds(store, failed ? ["a".repeat(600)] : ["a".repeat(600), "b".repeat(600)]);
    }
  },
);

straceTest("a failed sync is exit 6 with no acknowledgement, and is not tried again", async () => {
  const store = storeWith("first");
  const once = failing("fdatasync", "error=EIO:when=2", segmentsOf(store)[0]);
  const writer = new Running("strace", [...once, "append", store, "--ack"]);
  writer.write("second\n");
  await writer.waitForOutput("2\n");
  writer.write("third\n");
  const outcome = await writer.exited;
  assertFails(outcome, 6, /cannot sync .*EIO.*1 entry was kept, up to LSN 2/);
  assert.equal(outcome.stdout, "2\n");
  assertHolds(store, ["first", "second"]);
});

straceTest("a sync that fails in the background of a long append fails the commit", () => {
  const store = storeWith("first");
  const input = join(tempDirectory(), "lines");
  appendFileSync(input, `${"x".repeat(99)}\n`.repeat(100_000));
  // Only the background thread calls fsync on a segment.
  const behind = ["-f", ...failing("fsync", "error=EIO", segmentsOf(store)[0])];
  const outcome = runProgram("strace", [...behind, "append", store, "--input", input]);
  assertFails(outcome, 6, /cannot sync .*EIO.*no entry was appended/);
  assertHolds(store, ["first"]);
});

straceTest(
  "a deferred sync that fails names the LSNs in doubt, and the next writer writes them again",
  () => {
    const store = storeWith("first");
    const [segment] = segmentsOf(store);
    const { size } = statSync(segment);
    const args = ["append", store, "second", "third", "--sync", "1h"];
    const outcome = runProgram("strace", [...failing("fdatasync", "error=EIO", segment), ...args]);
    assertFails(outcome, 6, /LSNs 2 to 3, acknowledged earlier, may not be on disk/);
    const trace = ["-P", segment, "-e", "pwrite64,fdatasync", WALCTL, "append", store, "fourth"];
    assert.match(
      runProgram("strace", trace).stderr,
      new RegExp(`^pwrite64.*, ${size}\\) .*\nfdatasync`),
    );
    assertHolds(store, ["first", "second", "third", "fourth"]);
  },
);

straceTest(
  "an LSN is printed only after its frame and the names that lead to it are synced",
  () => {
    const store = join(tempDirectory(), "new", "store");
    const trace = ["-y", "-e", "pwrite64,fdatasync,fsync,write", WALCTL, "append", store, "entry"];
    const calls = linesOf(runProgram("strace", trace).stderr);
    const printed = calls.findIndex((call) => call.startsWith("write(1"));
    const before = calls.slice(0, Math.max(0, printed));
    const [segment] = segmentsOf(store);
    assert.match(before.findLast((call) => call.includes(`<${segment}>`))!, /^fdatasync/);
    for (const directory of ["wal", ".", "..", "../.."].map((name) => join(store, name))) {
      assert.ok(before.some((call) => call.startsWith("fsync") && call.includes(`<${directory}>`)));
    }
  },
);

straceTest("when the file system turns read-only, a write is exit 6", () => {
  const store = storeWith("first");
  for (const [call, path] of [["pwrite64"], ["openat", segmentsOf(store)[0]]]) {
    // The first opening of the segment is for reading.
    const readOnly = failing(call, `error=EROFS:when=${path ? 2 : 1}+`, path);
    assertFails(runProgram("strace", [...readOnly, "append", store, "no"]), 6, /is read-only/);
  }
  assertHolds(store, ["first"]);
});

straceTest(
  "readers ask for no write access, and change no byte and no time, even at a torn tail",
  () => {
    const store = storeWith("first", "|", "second");
    succeed(["kv", "put", store, "table", "key", "value"]);
    appendFileSync(segmentsOf(store)[1], "torn");
    const before = stateOf(store);
    const trace = join(tempDirectory(), "trace");
    const readers = [["replay"], ["inspect"], ["verify"], ["export"], ["kv", "scan"]];
    for (const command of readers) {
      const args = [...command, store, ...command[0] === "kv" ? ["table"] : []];
      const { code, stderr } = runProgram("strace", ["-o", trace, "-e", "%file", WALCTL, ...args]);
      assert.equal(code, 0, stderr);
      const calls = linesOf(readFileSync(trace, "utf8")).filter((call) =>
        call.includes(`"${store}/`)
      );
      const reads = /^(open(at)?\(.*O_RDONLY(?!.*O_CREAT)|\w*stat\w*\(|\w*access\w*\()/;
      assert.deepEqual(calls.filter((call) => !reads.test(call)), []);
      assert.ok(calls.length > 3);
    }
    assert.deepEqual(stateOf(store), before);
  },
);

test("5,000 segments work with 64 file descriptors", async () => {
  const store = tempStore();
  // Syncs would take most of a minute on some disks, and nothing here depends on them.
  const disk: Disk = {
    ...realDisk,
    open: (path, mode) => Object.assign(realDisk.open(path, mode), { sync() {} }),
    syncDirectory() {},
  };
  const engine = await Engine.open(store, { disk, mode: "create" });
  await engine.write(engine.permit(), (writer) => {
    for (let lsn = 1; lsn <= 5000; lsn++) {
      writer.rotate();
      writer.addEntry(entryLabel({}, writer.nowUs, undefined), Buffer.from(`${lsn}`));
    }
  });
  await engine.close();
  assert.equal(segmentsOf(store).length, 5000);
  const { code, stdout, stderr } = shell(
    `ulimit -n 64
    walctl append "$STORE" 5001
    walctl replay "$STORE" | cmp - <(seq 5001)
    walctl replay "$STORE" --reverse | cmp - <(seq 5001 -1 1)
    walctl verify "$STORE" >/dev/null
    walctl inspect "$STORE" >/dev/null
    walctl trim "$STORE" --before 5000 --yes
    walctl replay "$STORE"`,
    { env: { STORE: store } },
  );
  assert.deepEqual([code, stdout, stderr], [0, "5001\n5000\n5001\n", ""]);
});
