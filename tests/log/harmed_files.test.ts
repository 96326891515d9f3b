// What a crash leaves in a store's files, and what only damage can.
import assert from "node:assert/strict";
import {
  appendFileSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  truncateSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { realDisk } from "../../src/io/real/real_disk.ts";
import { SeededRandom } from "../../src/io/memory/seeded_random.ts";
import { MAX_DATA_BYTES } from "../../src/limits.ts";
import { segmentName } from "../../src/log/format/segment_header.ts";
import { Store } from "../../src/mod.ts";
import {
  needing,
  runProgram,
  shell,
  succeed,
  tempStore,
  test,
  WALCTL,
  walctl,
} from "../support/cli.ts";
import {
  assertFails,
  assertHolds,
  editFile,
  frameOffsets,
  segmentsOf,
  stateOf,
  storeWith,
} from "./store_files.ts";

/** Runs a command, and puts back the head, which a power cut may leave as it was. */
function withLaggingHead(store: string, args: string[]): void {
  const head = readFileSync(join(store, "head"));
  succeed(args);
  writeFileSync(join(store, "head"), head);
}

test("zeros at the end of the log are a torn tail", () => {
  const store = storeWith("first", "second");
  appendFileSync(segmentsOf(store)[0], Buffer.alloc(5000));
  assertHolds(store, ["first", "second"]);
});

test("a half-written last frame is never counted or returned, and is kept in quarantine", () => {
  for (const missing of [1, 10, 70]) {
    const store = storeWith("first");
    const [segment] = segmentsOf(store);
    const start = statSync(segment).size;
    withLaggingHead(store, ["append", store, "half written"]);
    const torn = readFileSync(segment).subarray(start, -missing);
    truncateSync(segment, start + torn.length);
    const { entries, last_lsn } = JSON.parse(succeed(["inspect", store, "--json"]));
    assert.deepEqual([entries, last_lsn, succeed(["replay", store])], [1, 1, "first\n"]);
    assert.equal(JSON.parse(succeed(["verify", store, "--json"])).warnings[0].kind, "torn-tail");
    assertFails(walctl(["append", store, "no", "--strict"]), 3, /torn tail/);
    assertHolds(store, ["first"]);
    const [kept] = readdirSync(join(store, "quarantine"));
    assert.deepEqual(readFileSync(join(store, "quarantine", kept)), torn);
  }
});

test("a new segment that a crash left empty, or full of zeros, is no obstacle", () => {
  for (const content of [Buffer.alloc(0), Buffer.alloc(192)]) {
    const store = storeWith("first");
    withLaggingHead(store, ["rotate", store]);
    writeFileSync(join(store, "wal", segmentName(2, 2).name), content);
    assertHolds(store, ["first"]);
  }
});

test("a segment that is cut between two frames is exit 3, with the missing LSNs", () => {
  for (const later of [[], ["|", "four"]]) {
    const store = storeWith("one", "two", "three", ...later);
    const [segment] = segmentsOf(store);
    truncateSync(segment, frameOffsets(segment)[1]);
    const replayed = walctl(["replay", store]);
    assertFails(replayed, 3, /LSNs 2 to 3 cannot be read; run `walctl repair /);
    assert.equal(replayed.stdout, "one\n");
    const { problems } = JSON.parse(walctl(["verify", store, "--json"]).stdout);
    assert.deepEqual([problems[0].first_lsn, problems[0].last_lsn], [2, 3]);
  }
});

test("a deleted segment is exit 3, whether it is the oldest, the newest or between", () => {
  const store = storeWith("one", "|", "two", "|", "three");
  segmentsOf(store).forEach((segment, index) => {
    const bytes = readFileSync(segment);
    rmSync(segment);
    assertFails(walctl(["replay", store]), 3, new RegExp(`missing, so LSN ${index + 1} cannot`));
    writeFileSync(segment, bytes);
  });
});

test("damage in an old segment stops a replay at the hole", () => {
  const store = storeWith("one", "two", "three", "|", "four");
  editFile(segmentsOf(store)[0], (bytes) => bytes[bytes.indexOf("two")] ^= 1);
  const replayed = walctl(["replay", store]);
  assertFails(replayed, 3, /offset \d+: .* LSN 2 cannot be read/);
  assert.equal(replayed.stdout, "one\n");
});

test("a bit flipped anywhere in the frames is exit 3, and a writer does not cut the last one", () => {
  const store = storeWith("one", "|", "two", "three");
  const random = new SeededRandom(1);
  for (const segment of segmentsOf(store)) {
    const good = readFileSync(segment);
    for (let offset = good.length - 1; offset >= frameOffsets(segment)[0]; offset -= 7) {
      editFile(segment, (bytes) => bytes[offset] ^= 1 << random.below(8));
      const { code, stdout } = walctl([offset % 2 === 0 ? "replay" : "verify", store]);
      assert.equal(code, 3, `${segment} at ${offset}`);
      assert.ok(offset % 2 === 1 || "one\ntwo\n".startsWith(stdout));
      writeFileSync(segment, good);
    }
  }
  editFile(segmentsOf(store)[1], (bytes) => bytes[bytes.length - 1] ^= 1);
  const before = stateOf(store);
  assertFails(walctl(["append", store, "no"]), 3, /LSN 3 cannot be read/);
  assert.deepEqual(stateOf(store), before);
});

function peakKib(args: string[], code: number): number {
  const outcome = runProgram("time", ["-q", "-f", "%M", WALCTL, ...args]);
  assert.equal(outcome.code, code, outcome.stderr);
  return Number(/\d+\n$/.exec(outcome.stderr));
}

needing("time")("a length field of garbage is exit 3, and no memory is taken for it", () => {
  const store = storeWith("one", "two");
  const usual = peakKib(["replay", store], 0);
  const [segment] = segmentsOf(store);
  const [first] = frameOffsets(segment);
  editFile(segment, (bytes) => bytes.fill(0x7f, first + 56, first + 64));
  for (const command of ["replay", "verify"]) {
    assert.ok(peakKib([command, store], 3) < usual + 32 * 1024);
  }
});

test("the largest entry can be read back, and one byte more is refused", () => {
  const env = { STORE: storeWith("first"), LIMIT: `${MAX_DATA_BYTES}` };
  const append = `walctl append "$STORE" --raw --sync never`;
  assertFails(shell(`head -c $((LIMIT + 1)) /dev/zero | ${append}`, { env }), 2, /64 MiB/);
  const { code, stdout, stderr } = shell(
    `head -c $LIMIT /dev/zero | ${append}
    walctl replay "$STORE" --from 2 --raw | cmp - <(head -c $LIMIT /dev/zero)`,
    { env },
  );
  assert.deepEqual([code, stdout, stderr], [0, "2\n", ""]);
});

test("an endless line is refused at the limit, in every mode", () => {
  const store = storeWith("first");
  for (const flags of [[], ["--atomic"], ["--raw"]]) {
    assertFails(walctl(["append", store, "--input", "/dev/zero", ...flags]), 2, /64 MiB/);
  }
  assertHolds(store, ["first"]);
});

test("lost+found and other foreign names are left alone, by create too", () => {
  const store = tempStore();
  const foreign = ["lost+found/#12", "notes.txt", "wal/README", "wal/1.wal", "wal/.nfs0001"];
  for (const directory of ["lost+found", "wal"]) {
    mkdirSync(join(store, directory), { recursive: true });
  }
  for (const name of foreign) writeFileSync(join(store, name), name);
  succeed(["create", store]);
  assertHolds(store, []);
  succeed(["trim", store, "--all", "--yes"]);
  succeed(["repair", store]);
  for (const name of foreign) assert.equal(readFileSync(join(store, name), "utf8"), name);
});

test("when the clock goes backwards, nothing is refused, reordered or missed by time", async () => {
  const path = tempStore();
  const days = [20, 25, 5, 22, 1];
  let nowMs = 0;
  const store = await Store.open(path, { disk: { ...realDisk, now: () => nowMs } });
  for (const day of days) {
    nowMs = Date.UTC(2100, 0, day);
    await store.append(`${day}`);
    // Enough for each segment to get an index, which a time filter goes by.
    await store.append("x".repeat(70_000), { topic: "padding" });
    if (day % 2 === 1) await store.rotate();
  }
  await store.close();
  succeed(["append", path, "today"]);
  const replay = (...flags: string[]) => succeed(["replay", path, "--topic", "default", ...flags]);
  assert.equal(replay(), "20\n25\n5\n22\n1\ntoday\n");
  assert.equal(replay("--since", "2100-01-21T00:00Z"), "25\n22\n");
  assert.equal(replay("--until", "2100-01-05T00:00Z"), "5\n1\ntoday\n");
});
