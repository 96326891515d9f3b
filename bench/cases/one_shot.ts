// What a script pays for each call, and that a large store makes it no dearer.
import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { type Bench, BUN, type Case, outputOf, type Peer, type Side, WALCTL } from "../harness.ts";
import { fillToGigabyte } from "../inputs.ts";

const ROUNDS = 51;

function prints(label: string, command: string[], expected: string): Side {
  return { label, command, check: (output) => assert.equal(output, expected) };
}

/** A side that prints the number of the row or entry that it has added. */
function counts(label: string, command: string[], last: number): Side {
  return { label, command, check: (output) => assert.equal(output, `${++last}\n`) };
}

function emptyProgram(bench: Bench): Peer {
  const [source, binary] = [bench.path("empty.ts"), bench.path("empty")];
  writeFileSync(source, "");
  outputOf([BUN, "build", "--compile", "--bytecode", "--format=esm", source, "--outfile", binary]);
  return { ...prints("an empty compiled Bun program", [binary], ""), timesAsLong: 2.3 };
}

async function oneShot(bench: Bench): Promise<void> {
  const [store, database] = [bench.path("store"), bench.path("store.db")];
  const empty = emptyProgram(bench);
  const sqlite = (sql: string) => ["sqlite3", database, `pragma synchronous=full; ${sql}`];
  outputOf(
    sqlite(`pragma journal_mode=wal; create table log(line); create table t(k primary key, v);
    insert into t values ('key', 'value')`),
  );
  outputOf([WALCTL, "create", store]);
  const compare = (title: string, ours: Side, peer: Side) =>
    bench.compare({ title, rounds: ROUNDS, ours, peers: [empty, peer] });
  await compare(
    "One-shot `append`",
    counts("walctl", [WALCTL, "append", store, "line"], 0),
    counts("`sqlite3 insert`", sqlite("insert into log values ('line') returning rowid"), 0),
  );
  outputOf([WALCTL, "kv", "put", store, "t", "key", "value"]);
  await compare(
    "One-shot `kv get`",
    prints("walctl", [WALCTL, "kv", "get", store, "t", "key"], "value"),
    prints("`sqlite3 select`", sqlite("select v from t where k = 'key'"), "value\n"),
  );
  await compare(
    "Idle `checkpoint`",
    prints("walctl", [WALCTL, "checkpoint", store], ""),
    prints("`sqlite3` `wal_checkpoint`", sqlite("pragma wal_checkpoint"), "0|0|0\n"),
  );
}

async function largeStore(bench: Bench): Promise<void> {
  const [large, small] = [bench.path("large"), bench.path("small")];
  const entries = fillToGigabyte(bench, large);
  outputOf([WALCTL, "create", small]);
  const label = "walctl on a new store";
  await bench.compare({
    title: "One-shot `append` on a 1 GB store",
    rounds: ROUNDS,
    ours: counts("walctl", [WALCTL, "append", large, "line"], entries),
    peers: [{ ...counts(label, [WALCTL, "append", small, "line"], 0), timesAsLong: 1.5 }],
  });
  const last = (store: string) => [WALCTL, "replay", store, "--last", "1"];
  await bench.compare({
    title: "`replay --last 1` on a 1 GB store",
    rounds: ROUNDS,
    ours: prints("walctl", last(large), "line\n"),
    peers: [{ ...prints(label, last(small), "line\n"), timesAsLong: 1.5 }],
  });
}

export const cases: Case[] = [
  { name: "one-shot", run: oneShot },
  { name: "large-store", run: largeStore },
];
