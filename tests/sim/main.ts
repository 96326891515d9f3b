// The simulator's command line.
//
//   bun tests/sim/main.ts --crashes 1000000 [--from SEED] [--keep-going] [--without SAFEGUARD]
//   bun tests/sim/main.ts --seed SEED [--trace]
import { parseArgs } from "node:util";
import { SABOTAGE } from "./sabotage.ts";
import { crashesIn, simulate, type Tally } from "./simulate.ts";

const REPORT_EVERY_MS = 60_000;

const { values } = parseArgs({
  options: {
    "crashes": { type: "string", default: "5000" },
    "from": { type: "string", default: "1" },
    "keep-going": { type: "boolean" },
    "seed": { type: "string" },
    "trace": { type: "boolean" },
    "without": { type: "string" },
  },
});
const first = Number(values.seed ?? values.from);
const wanted = Number(values.crashes);
if (!Number.isSafeInteger(first) || !(wanted > 0)) {
  console.error("--seed, --from and --crashes take whole numbers");
  process.exit(2);
}

if (values.without) {
  if (!Object.hasOwn(SABOTAGE, values.without)) {
    console.error(`--without takes one of: ${Object.keys(SABOTAGE).join(", ")}`);
    process.exit(2);
  }
  SABOTAGE[values.without]();
}

const tally: Tally = {};
let [seed, failures, reportedMs] = [first, 0, 0];

function report() {
  const { user, system } = process.cpuUsage();
  const time = `${Math.round(performance.now() / 1000)} s, ${
    Math.round((user + system) / 1e6)
  } s of CPU`;
  console.log(
    `${crashesIn(tally)} crashes, seeds ${first} to ${seed - 1}, ${failures} failed (${time})`,
  );
  reportedMs = performance.now();
}

do {
  try {
    await simulate(seed++, tally, values.trace ? console.log : undefined);
  } catch (error) {
    failures++;
    if (values.seed) console.error((error as Error).cause);
    else {console.error(
        (error as Error).message + (values.without ? ` --without ${values.without}` : ""),
      );}
    if (!values["keep-going"]) break;
  }
  if (performance.now() - reportedMs > REPORT_EVERY_MS) report();
} while (!values.seed && crashesIn(tally) < wanted);

if (!values.seed) {
  for (const name of Object.keys(tally).sort()) console.log(`${tally[name]}`.padStart(10), name);
}
report();
process.exitCode = failures === 0 ? 0 : 1;
