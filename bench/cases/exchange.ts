// Import: ten times the lines should take about ten times as long, and no more memory.
import assert from "node:assert/strict";
import { type Bench, type Case, outputOf, remove, type Side, WALCTL } from "../harness.ts";
import { linesFile } from "../inputs.ts";

const LINES = 1_000_000;

async function importLines(bench: Bench): Promise<void> {
  const [source, store, input] = ["source", "store", "lines.jsonl"].map((name) => bench.path(name));
  outputOf([WALCTL, "append", source], linesFile(bench, LINES));
  outputOf([WALCTL, "export", source], undefined, input);
  const script = 'program=$1 store=$2; shift 2; cat "$@" | "$program" import "$store" --json';
  const side = (label: string, copies: number): Side => ({
    label,
    before: () => remove(store),
    command: ["sh", "-c", script, "sh", WALCTL, store, ...Array(copies).fill(input)],
    check: (output) => assert.equal(JSON.parse(output).entries, copies * LINES),
  });
  await bench.compare({
    title: "`import` of 10M entries of 90 bytes",
    rounds: 3,
    maxMegabytes: 128,
    ours: side("walctl", 10),
    peers: [{ ...side("walctl, 1M entries", 1), timesAsLong: 12 }],
  });
}

export const cases: Case[] = [{ name: "import", run: importLines }];
