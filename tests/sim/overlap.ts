// What another process does between two calls of an operation. The engine's calls to the disk are
// synchronous, so this is too.
import { isKind } from "../../src/errors.ts";
import type { Engine } from "../../src/store/engine.ts";
import { Tables } from "../../src/tables/tables.ts";
import { lookAtCursors, lookAtLog, lookAtRows } from "./look.ts";
import { addEntries, appending, makeEntries, numberEntries } from "./operations/entries.ts";
import type { Process } from "./process.ts";
import type { Step } from "./step.ts";

function read(step: Step, engine: Engine, name: string): void {
  const look = step.world.hasTables
    ? step.dice.pick([lookAtLog, lookAtRows, lookAtCursors])
    : lookAtLog;
  // A full look, as a process that has just started takes.
  if (step.dice.chance(0.5)) engine.log.distrust();
  step.glimpse(look(engine), `${name}, beside ${step.process.name},`);
}

function write(step: Step, engine: Engine, process: Process): void {
  const choice = step.dice.below(6);
  step.overlapped = true;
  if (choice === 0) engine.writeNow(engine.consent(), (writer) => writer.rotate());
  else if (choice === 1 && step.world.hasTables) engine.part(Tables).tryCheckpoint();
  else {
    const entries = makeEntries(step, 1);
    const lsn = engine.writeNow(engine.consent(), (writer) => addEntries(writer, entries));
    step.overlap(process, { ...appending(entries), lsn: numberEntries(entries, lsn) });
  }
}

export function overlap(step: Step, process: Process): void {
  const { world, dice } = step;
  const engine = process.engine!;
  const writes = !process.readOnly && !engine.gate.isPoisoned &&
    world.disk.capacityBytes === Infinity && dice.chance(0.7);
  if (!step.state.exists || (!writes && !process.readOnly)) return;
  try {
    if (writes) write(step, engine, process);
    else read(step, engine, process.name);
    world.trace?.(`  meanwhile ${process.name} ${writes ? "wrote" : "read"}`);
    world.count("overlaps");
  } catch (error) {
    if (isKind(error, "locked") || (isKind(error, "key") && world.hasOldKey(process))) return;
    const message = `${process.name}, beside ${step.process.name}: ${(error as Error).message}`;
    step.fail(new Error(message, { cause: error }));
  }
}
