// Runs test files on Bun and on Deno, each in a process of its own, and adds up the results.
//
//   bun tests/run.ts [--runtime bun|deno] [--quick] [FILE_OR_DIRECTORY...]
//
// A file that only runs the compiled binary does the same on either runtime, so it runs once.
// Without paths it runs all but tests/long (half an hour) and tests/package (needs npm).
import { spawn } from "node:child_process";
import { readdirSync, readFileSync, statSync } from "node:fs";
import { availableParallelism } from "node:os";
import { dirname, join } from "node:path";
import { parseArgs } from "node:util";
import { BUN, DENO, ROOT } from "./support/paths.ts";
import { LACKING_MARK, PACKAGES } from "./support/programs.ts";

const FILE_TIMEOUT_MS = 6 * 60_000;

/** What `--quick` runs, on Bun: the heart of each layer, in under a minute. */
const QUICK = [
  "imports.test.ts",
  "io",
  "crypto",
  "log/format_1.test.ts",
  "log/harmed_files.test.ts",
  "tables/tables.test.ts",
  "tables/tree.test.ts",
  "store/appends.test.ts",
  "store/entries.test.ts",
  "store/transaction.test.ts",
  "queue/cursor_api.test.ts",
  "repair/repair.test.ts",
  "backup/restore.test.ts",
  "commands/log",
].map((path) => join("tests", path));

const RUNTIMES = {
  bun: {
    command: [BUN, "test", "--timeout", "120000"],
    count: (output: string, word: string) => lastNumber(output, `^ *(\\d+) ${word}$`),
    words: ["pass", "fail", "skip"],
  },
  deno: {
    command: [DENO, "test", "--allow-all", "--no-check"],
    count: (output: string, word: string) =>
      lastNumber(output, `^(?:ok|FAILED) .*\\b(\\d+) ${word}\\b`),
    words: ["passed", "failed", "ignored"],
  },
};

type Runtime = keyof typeof RUNTIMES;

function lastNumber(output: string, pattern: string): number {
  return Number([...output.matchAll(new RegExp(pattern, "gm"))].at(-1)?.[1] ?? 0);
}

function testFiles(path: string): string[] {
  if (!statSync(path).isDirectory()) return [path];
  const names = readdirSync(path, { recursive: true }) as string[];
  return names.filter((name) => name.endsWith(".test.ts")).sort().map((name) => join(path, name));
}

/** Whether a test file, or one that it imports, runs our source or asks which runtime it is on. */
function dependsOnRuntime(file: string, seen = new Set(["tests/support/paths.ts"])): boolean {
  if (!file.startsWith("tests/")) return true;
  if (seen.has(file)) return false;
  seen.add(file);
  const code = readFileSync(file, "utf8");
  if (/\bDENO\b|"Bun" in globalThis/.test(code)) return true;
  return [...code.matchAll(/(?:from |import\(?) ?"(\.[^"]+\.ts)"/g)]
    .some(([, path]) => dependsOnRuntime(join(dirname(file), path), seen));
}

const groups = new Set<number>();

/** Each file has a process group, so that a server left behind by a failed test is ended too. */
function endGroup(group: number) {
  groups.delete(group);
  try {
    process.kill(-group, "SIGKILL");
  } catch {
    // Nothing was left.
  }
}

function capture([program, ...args]: string[]): Promise<{ code: number | null; output: string }> {
  const child = spawn(program, args, {
    env: { ...process.env, NO_COLOR: "1" },
    stdio: ["ignore", "pipe", "pipe"],
    detached: true,
  });
  groups.add(child.pid!);
  let output = "";
  for (const stream of [child.stdout, child.stderr]) {
    stream.setEncoding("utf8").on("data", (text) => output += text);
  }
  const timer = setTimeout(() => {
    output += "\nThe file took too long, and was stopped.\n";
    endGroup(child.pid!);
  }, FILE_TIMEOUT_MS);
  if (args.at(-1)!.includes("tests/long/")) clearTimeout(timer);
  return new Promise((resolve, reject) => {
    child.on("error", reject).on("exit", () => endGroup(child.pid!)).on("close", (code) => {
      clearTimeout(timer);
      resolve({ code, output });
    });
  });
}

const totals = { passed: 0, failed: 0, skipped: 0 };
const failures: string[] = [];
const lacked = new Set<string>();

async function runFile(runtime: Runtime, file: string) {
  const { command, count, words } = RUNTIMES[runtime];
  const startMs = performance.now();
  const { code, output } = await capture([...command, file.startsWith("/") ? file : `./${file}`]);
  const [passed, failed, skipped] = words.map((word) => count(output, word));
  const ok = code === 0 && failed === 0 && passed + skipped > 0;
  totals.passed += passed;
  totals.skipped += skipped;
  for (const [, needs] of output.matchAll(new RegExp(`^${LACKING_MARK} (.*)`, "gm"))) {
    for (const need of needs.split(" ")) lacked.add(need);
  }
  // A file that crashes, or that holds no test, counts as one failure.
  totals.failed += ok ? 0 : Math.max(failed, 1);
  const seconds = ((performance.now() - startMs) / 1000).toFixed(1);
  const line = `${runtime.padEnd(4)} ${file} (${passed + failed} run, ${seconds} s)`;
  console.log(ok ? `ok   ${line}` : `FAIL ${line}\n${output}`);
  if (!ok) failures.push(`FAIL ${line}`);
}

/** One line that says how to run the tests that were skipped. */
function adviceOnSkips(): string {
  const packages = new Set([...lacked].flatMap((need) => PACKAGES.get(need) ?? []).sort());
  const steps = packages.size > 0 ? [`install ${[...packages].join(" ")} (Debian's names)`] : [];
  if ([...lacked].some((need) => !PACKAGES.has(need))) steps.push("run as root");
  return `To run the skipped tests too, ${steps.join(", and ")}.`;
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { runtime: { type: "string" }, quick: { type: "boolean" } },
});
if (values.quick) positionals.push(...QUICK);
const only = values.runtime ?? (values.quick && "bun");
const runtimes = (only ? [only] : Object.keys(RUNTIMES)) as Runtime[];
process.chdir(ROOT);
process.on("exit", () => groups.forEach(endGroup));
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(130));

const files = positionals.length > 0
  ? positionals.flatMap(testFiles)
  : testFiles("tests").filter((file) => !/^tests\/(long|package)\//.test(file));
const queue = runtimes.flatMap((runtime, index) =>
  files.filter((file) => index === 0 || dependsOnRuntime(file)).map((file) => () =>
    runFile(runtime, file)
  )
);
await Promise.all(Array.from({ length: Math.min(availableParallelism(), 4) }, async () => {
  while (queue.length > 0) await queue.shift()!();
}));

const { passed, failed, skipped } = totals;
console.log(["", ...failures].join("\n"));
console.log(`${passed} passed, ${failed} failed${skipped ? `, ${skipped} skipped` : ""}`);
if (lacked.size > 0) console.log(adviceOnSkips());
process.exitCode = failed === 0 && passed > 0 ? 0 : 1;
