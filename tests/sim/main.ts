// The simulator's command line.
//
//   bun tests/sim/main.ts --crashes 1000000 [--from SEED] [--to SEED] [--keep-going]
//   bun tests/sim/main.ts --seed SEED [--trace]
//
// Both take `--with FEATURE,…` to turn features on in every seed, `--only NAME,…` to narrow a life
// to some episodes or harms, `--no-crashes` to spend the time on operations alone, and
// `--without SAFEGUARD` to break the engine on purpose.
import { parseArgs } from "node:util";
import { HARMS } from "./life/harms.ts";
import { EPISODES } from "./operations/life.ts";
import { type Feature, FEATURES } from "./profile.ts";
import { SABOTAGE } from "./sabotage.ts";
import { crashesIn, simulate, type Tally } from "./simulate.ts";

const REPORT_EVERY_MS = 60_000;

const { values } = parseArgs({
  options: {
    "crashes": { type: "string" },
    "from": { type: "string", default: "1" },
    "to": { type: "string" },
    "keep-going": { type: "boolean" },
    "seed": { type: "string" },
    "trace": { type: "boolean" },
    "with": { type: "string" },
    "only": { type: "string" },
    "no-crashes": { type: "boolean" },
    "without": { type: "string" },
  },
});

function refuse(message: string): never {
  console.error(message);
  process.exit(2);
}

function namesIn(flag: "with" | "only" | "without", known: object): string[] {
  const names = values[flag]?.split(",") ?? [];
  if (names.every((name) => Object.hasOwn(known, name))) return names;
  refuse(`--${flag} takes any of: ${Object.keys(known).join(", ")}`);
}

const first = Number(values.seed ?? values.from);
const last = Number(values.seed ?? values.to ?? Infinity);
const wanted = Number(values.crashes ?? (last === Infinity ? 5000 : Infinity));
if (!Number.isSafeInteger(first) || !(last >= first) || !(wanted > 0)) {
  refuse("--seed, --from, --to and --crashes take whole numbers, and --to is not below --from");
}
const options = {
  features: namesIn("with", FEATURES) as Feature[],
  only: namesIn("only", { ...EPISODES, ...HARMS }),
  skipsCrashes: values["no-crashes"],
  trace: values.trace ? console.log : undefined,
};
for (const safeguard of namesIn("without", SABOTAGE)) SABOTAGE[safeguard]();

const tally: Tally = {};
const failed: number[] = [];
let [seed, reportedMs] = [first, 0];

function report(): void {
  const { user, system } = process.cpuUsage();
  const [wall, cpu] = [performance.now() / 1000, (user + system) / 1e6].map(Math.round);
  console.log(
    `${crashesIn(tally)} crashes, seeds ${first} to ${seed - 1}, ${failed.length} failed ` +
      `(${wall} s, ${cpu} s of CPU)`,
  );
  reportedMs = performance.now();
}

function rootCauseOf(error: Error): Error {
  return error.cause instanceof Error ? rootCauseOf(error.cause) : error;
}

// A promise that nobody waits for must not end a long run.
process.on("unhandledRejection", (error) => {
  failed.push(seed - 1);
  console.error(`seed ${seed - 1} left a failure unhandled: ${(error as Error).stack}`);
});

// An interrupted run finishes its seed, and then reports as usual.
let isStopped = false;
for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => isStopped = true);

while (!isStopped && seed <= last && crashesIn(tally) < wanted) {
  try {
    await simulate(seed++, tally, options);
  } catch (error) {
    failed.push(seed - 1);
    const sabotage = values.without ? ` --without ${values.without}` : "";
    console.error((error as Error).message + sabotage);
    if (values.seed) console.error(rootCauseOf(error as Error).stack);
    if (!values["keep-going"]) break;
  }
  if (performance.now() - reportedMs > REPORT_EVERY_MS) report();
}

if (!values.seed) {
  for (const name of Object.keys(tally).sort()) console.log(`${tally[name]}`.padStart(10), name);
}
if (failed.length > 0) console.log(`failed seeds: ${failed.join(" ")}`);
report();
process.exitCode = failed.length === 0 ? 0 : 1;
