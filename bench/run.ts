// Runs the benchmarks. Exits 1 if a case fails its checks or misses a target.
import { mkdtempSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { cpus, tmpdir, totalmem } from "node:os";
import { join } from "node:path";
import { parseArgs } from "node:util";
import { formatChart } from "./chart.ts";
import { Bench, type Case, type Figure, remove, type Result, ROOT } from "./harness.ts";
import { formatMarkdown, formatText, rowsOf } from "./report.ts";

const USAGE = `Usage: bun bench/run.ts [CASE...] [flags]

A CASE is a case's name, or the name of a file in bench/cases. Run ./compile.sh first.
The peers are Debian's sqlite3, rocksdb-tools and redis-server; memory is measured by time.

  --list           name the cases
  --rounds N       time each side N times
  --directory DIR  work on the disk that holds DIR
  --markdown FILE  write the table
  --chart FILE     write the chart, as SVG
  --save FILE      write the results, as JSON
  --load FILE      start from saved results, and run only the cases named`;

const TEXT = { type: "string" } as const;
const { values: flags, positionals: wanted } = parseArgs({
  allowPositionals: true,
  options: {
    help: { type: "boolean" },
    list: { type: "boolean" },
    rounds: TEXT,
    directory: TEXT,
    markdown: TEXT,
    chart: TEXT,
    save: TEXT,
    load: TEXT,
  },
});

async function loadCases(): Promise<(Case & { file: string })[]> {
  const found = [];
  for (const name of readdirSync(join(ROOT, "bench/cases")).sort()) {
    if (!name.endsWith(".ts")) continue;
    const { cases = [] } = await import(join(ROOT, "bench/cases", name)) as { cases?: Case[] };
    found.push(...cases.map((one) => ({ ...one, file: name.slice(0, -".ts".length) })));
  }
  return found;
}

async function runCases(cases: Case[], results: Record<string, (Result | Figure)[]>) {
  const directory = mkdtempSync(join(flags.directory ?? tmpdir(), "walctl-bench-"));
  process.on("exit", () => remove(directory)).on("SIGINT", () => process.exit(130));
  const memory = `${Math.round(totalmem() / 2 ** 30)} GiB`;
  console.log(`${cpus().length} × ${cpus()[0].model}, ${memory}; medians, with the range\n`);
  for (const { name, run } of cases) {
    results[name] = [];
    const report = (result: Result | Figure) => {
      results[name].push(result);
      console.log(`[${name}] ${formatText(result)}\n`);
    };
    const rounds = Number(flags.rounds) || undefined;
    try {
      await run(new Bench(directory, join(directory, name), { rounds, report }));
    } catch (error) {
      console.error(`[${name}] FAILED:`, error);
      process.exitCode = 1;
    }
    remove(join(directory, name));
  }
}

const cases = await loadCases();
const unknown = wanted.find((word) => !cases.some(({ name, file }) => [name, file].includes(word)));
if (flags.help) {
  console.log(USAGE);
} else if (flags.list) {
  for (const { file, name } of cases) console.log(`${file}\t${name}`);
} else if (unknown) {
  console.error(`there is no case "${unknown}"; --list names them`);
  process.exitCode = 2;
} else {
  const results = flags.load ? JSON.parse(readFileSync(flags.load, "utf8")) : {};
  const named = cases.filter(({ name, file }) => wanted.includes(name) || wanted.includes(file));
  await runCases(wanted.length > 0 || flags.load ? named : cases, results);
  const all: (Result | Figure)[] = cases.flatMap(({ name }) => results[name] ?? []);
  if (flags.save) writeFileSync(flags.save, `${JSON.stringify(results, null, 2)}\n`);
  if (flags.markdown) writeFileSync(flags.markdown, formatMarkdown(all));
  if (flags.chart) writeFileSync(flags.chart, formatChart(all));
  const missed = all.flatMap(rowsOf).filter((row) => row.missed).length;
  console.log(`Targets missed: ${missed}`);
  if (missed > 0) process.exitCode = 1;
}
