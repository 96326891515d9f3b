// Ten times the data, for every command whose work grows with it: time at most tenfold, memory flat.
// The commands that do a fixed amount of work are in the case `large-store`.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { type Bench, type Case, outputOf, remove, type Side, WALCTL } from "../harness.ts";
import { checkPrints, checkSameFile, linesFile } from "../inputs.ts";

const LINES = 1_000_000;
/** The garbage collector's timing moves a peak by this much, whatever the size of the data. */
const FLAT = 1.5;

/** The files for one size. `store` holds `lines` and is never changed; `work` is the side's own. */
interface Sample {
  count: number;
  lines: string;
  store: string;
  work: string;
  output: string;
  key: string;
  /** A file that is made once, by a shell line that writes to "$0". */
  made(name: string, script: string): string;
}

function walctl(...args: string[]): string[] {
  return [WALCTL, ...args];
}

function sampleOf(bench: Bench, count: number): Sample {
  const path = (name: string) => bench.path(`${name}-${count}`);
  const lines = linesFile(bench, count);
  function made(name: string, script: string): string {
    const variables = [`walctl=${WALCTL}`, `lines=${lines}`, `store=${path("store")}`];
    if (!existsSync(path(name))) outputOf(["env", ...variables, "sh", "-ec", script, path(name)]);
    return path(name);
  }
  const store = made("store", '"$walctl" append "$0" < "$lines"');
  const key = made("key", '"$walctl" keygen "$0"');
  return { count, lines, store, key, work: path("work"), output: path("output"), made };
}

type Job = Omit<Side, "label">;

/** The command must leave `work` holding every line. With `from`, it starts on a copy of that. */
function keepsLines(sample: Sample, command: string[], from?: string, flags: string[] = []): Job {
  return {
    before() {
      remove(sample.work);
      if (from) outputOf(["cp", "-a", from, sample.work]);
    },
    command,
    check: () => checkPrints(walctl("replay", sample.work, ...flags), sample.lines),
  };
}

function printsLines({ output, lines }: Sample, command: string[]): Job {
  const before = () => remove(output);
  return { before, command, stdout: output, check: () => checkSameFile(output, lines) };
}

function printsCount({ output, count }: Sample, command: string[], extra = 0): Job {
  const check = () => {
    const printed = Number(outputOf(["wc", "-l"], output));
    assert.ok(printed >= count && printed <= count + extra, `${printed} lines`);
  };
  return { before: () => remove(output), command, stdout: output, check };
}

function reports(command: string[], field: string, expected: unknown): Job {
  const check = (output: string) => assert.deepEqual(JSON.parse(output)[field], expected);
  return { command: [...command, "--json"], check };
}

function leaves(sample: Sample, command: string[], entries: (count: number) => boolean): Job {
  const count = () => JSON.parse(outputOf(walctl("inspect", sample.work, "--json"))).entries;
  return { ...keepsLines(sample, command, sample.store), check: () => assert.ok(entries(count())) };
}

function sealed({ made, key }: Sample): string {
  return made("sealed", `"$walctl" append "$0" --key-file ${key} < "$lines"`);
}

/** A put for each line, with keys in no order. */
function operations({ made }: Sample): string {
  const format = String.raw`{\"op\":\"put\",\"table\":\"t\",\"key\":\"%s\",\"value\":\"%s\"}\n`;
  return made("operations", `awk '{ printf "${format}", $3, $4 }' "$lines" > "$0"`);
}

function table(sample: Sample): string {
  const script = `"$walctl" kv apply "$0" --input ${operations(sample)}; "$walctl" checkpoint "$0"`;
  return sample.made("table", script);
}

const JOBS: Record<string, (sample: Sample) => Job> = {
  "append": (s) => ({ ...keepsLines(s, walctl("append", s.work)), stdin: s.lines }),
  "append --atomic": (s) => keepsLines(s, walctl("append", s.work, "--atomic", "--input", s.lines)),
  "replay": (s) => printsLines(s, walctl("replay", s.store)),
  "replay --reverse": (s) => printsCount(s, walctl("replay", s.store, "--reverse")),
  "consume --peek": (s) => printsLines(s, walctl("consume", s.store, "reader", "--peek")),
  "verify": (s) => reports(walctl("verify", s.store), "ok", true),
  "inspect": (s) => reports(walctl("inspect", s.store), "entries", s.count),
  "repair": (s) => keepsLines(s, walctl("repair", s.work, "--yes"), s.store),
  "export": (s) => printsCount(s, walctl("export", s.store), 1),
  "import": (s) =>
    keepsLines(s, walctl("import", s.work, s.made("export", '"$walctl" export "$store" > "$0"'))),
  "backup": (s) => keepsLines(s, walctl("backup", s.store, s.work)),
  "restore": (s) => keepsLines(s, walctl("restore", s.store, s.work)),
  "encrypt": (s) =>
    keepsLines(s, walctl("encrypt", s.work, "--key-file", s.key), s.store, ["--key-file", s.key]),
  "decrypt": (s) =>
    keepsLines(s, walctl("decrypt", s.work, "--key-file", s.key, "--yes"), sealed(s)),
  "rekey --reencrypt": (s) => {
    const key = s.made("new-key", '"$walctl" keygen "$0"');
    const command = walctl(
      "rekey",
      s.work,
      "--key-file",
      s.key,
      "--new-key-file",
      key,
      "--reencrypt",
    );
    return keepsLines(s, command, sealed(s), ["--key-file", key]);
  },
  "trim": (s) => leaves(s, walctl("trim", s.work, "--all", "--yes"), (left) => left === 0),
  "truncate": (s) =>
    leaves(s, walctl("truncate", s.work, "--after", "5", "--yes"), (left) => left === 5),
  "erase": (s) => leaves(s, walctl("erase", s.work, "5", "--yes"), (left) => left === s.count - 1),
  "kv apply": (s) => ({
    ...keepsLines(s, walctl("kv", "apply", s.work, "--input", operations(s))),
    check() {
      outputOf(walctl("kv", "scan", s.work, "t"), undefined, s.output);
      printsCount(s, []).check("");
    },
  }),
  "kv scan": (s) => printsCount(s, walctl("kv", "scan", table(s), "t")),
};

export const cases: Case[] = Object.entries(JOBS).map(([command, jobOf]) => ({
  name: `scale-${command.replace(/[ -]+/, "-")}`,
  async run(bench: Bench): Promise<void> {
    const small = { label: "walctl on 1M", ...jobOf(sampleOf(bench, LINES)) };
    await bench.compare({
      title: `\`${command}\`, 10M lines`,
      rounds: 3,
      maxMegabytes: command === "append" || command === "replay" ? 128 : undefined,
      ours: { label: "walctl", ...jobOf(sampleOf(bench, 10 * LINES)) },
      peers: [{ ...small, timesAsLong: 10, timesMemory: FLAT }],
    });
  },
}));
