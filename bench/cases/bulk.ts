// The log's main job: many lines in, the same lines out, and checking all of them.
import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { type Bench, type Case, outputOf, remove, WALCTL } from "../harness.ts";
import { checkPrints, checkSameFile, fillToGigabyte, linesFile } from "../inputs.ts";

const LINES = 1_000_000;
const MAX_MEGABYTES = 128;

function sqliteImport(database: string, input: string): string[] {
  const schema = "pragma journal_mode=wal; pragma synchronous=full; create table log(line text);";
  return [
    "sqlite3",
    database,
    schema,
    ".mode ascii",
    '.separator "\\t" "\\n"',
    `.import ${input} log`,
  ];
}

function sqliteSelect(database: string): string[] {
  return ["sqlite3", database, "select line from log"];
}

async function append(bench: Bench): Promise<void> {
  const input = linesFile(bench, LINES);
  const [store, database, copy] = ["store", "log.db", "copy"].map((name) => bench.path(name));
  await bench.compare({
    title: "`append` of 1M lines of 90 bytes, durable",
    rounds: 9,
    maxMegabytes: MAX_MEGABYTES,
    ours: {
      label: "walctl",
      before: () => remove(store),
      command: [WALCTL, "append", store],
      stdin: input,
      check: () => checkPrints([WALCTL, "replay", store], input),
    },
    peers: [{
      label: "`sqlite3 .import`",
      timesAsFast: 8,
      before: () => remove(database),
      command: sqliteImport(database, input),
      check: () => checkPrints(sqliteSelect(database), input),
    }, {
      label: "`dd bs=1M conv=fdatasync`",
      timesAsLong: 1.75,
      before: () => remove(copy),
      command: ["dd", `of=${copy}`, "bs=1M", "conv=fdatasync"],
      stdin: input,
      check: () => checkSameFile(copy, input),
    }],
  });
}

async function replay(bench: Bench): Promise<void> {
  const input = linesFile(bench, LINES);
  const [store, database, output] = ["store", "log.db", "output"].map((name) => bench.path(name));
  outputOf([WALCTL, "append", store], input);
  outputOf(sqliteImport(database, input));
  const toFile = {
    before: () => remove(output),
    stdout: output,
    check: () => checkSameFile(output, input),
  };
  await bench.compare({
    title: "`replay` of 1M lines of 90 bytes, to a file",
    rounds: 11,
    maxMegabytes: MAX_MEGABYTES,
    ours: { label: "walctl", command: [WALCTL, "replay", store], ...toFile },
    peers: [{
      label: "`sqlite3 select`",
      timesAsFast: 3,
      command: sqliteSelect(database),
      ...toFile,
    }],
  });
}

async function grep(bench: Bench): Promise<void> {
  const input = linesFile(bench, LINES);
  const store = bench.path("store");
  outputOf([WALCTL, "append", store], input);
  const literal = "took=996ms";
  const expected = outputOf(["grep", literal, input]);
  const check = (output: string) => assert.equal(output, expected);
  await bench.compare({
    title: "`replay --grep` of a literal in 1M lines",
    rounds: 11,
    ours: { label: "walctl", command: [WALCTL, "replay", store, "--grep", literal], check },
    peers: [{
      label: "`replay` piped to `grep`",
      timesAsLong: 1,
      command: ["sh", "-c", '"$0" replay "$1" | grep "$2"', WALCTL, store, literal],
      check,
    }],
  });
}

async function verify(bench: Bench): Promise<void> {
  const store = bench.path("store");
  fillToGigabyte(bench, store);
  const segments = readdirSync(join(store, "wal")).filter((name) => name.endsWith(".wal"));
  await bench.compare({
    title: "`verify` of 1 GB, in the page cache",
    ours: {
      label: "walctl",
      command: [WALCTL, "verify", store, "--json"],
      check: (output) => assert.equal(JSON.parse(output).ok, true),
    },
    peers: [{
      label: "`cat` to /dev/null",
      timesAsLong: 2,
      command: ["cat", ...segments.map((name) => join(store, "wal", name))],
      stdout: "/dev/null",
      check: () => assert.ok(segments.length > 0),
    }],
  });
}

export const cases: Case[] = [
  { name: "append", run: append },
  { name: "replay", run: replay },
  { name: "grep", run: grep },
  { name: "verify", run: verify },
];
