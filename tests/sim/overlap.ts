// What another process does between two calls of an operation. The engine's calls to the disk are
// synchronous, so this is too.
import { isKind } from "../../src/errors.ts";
import { HeadWriter } from "../../src/log/write/head_writer.ts";
import { recover } from "../../src/log/write/recover.ts";
import { Rewrite } from "../../src/log/rewrite/rewrite.ts";
import { walkSegment } from "../../src/log/read/summary.ts";
import type { Engine } from "../../src/engine/engine.ts";
import { Tables } from "../../src/tables/tables.ts";
import { toBytes } from "./dice.ts";
import { lookAtCursors, lookAtLog, lookAtRows, SPACES } from "./look.ts";
import { addEntries, appending, makeEntries, numberEntries } from "./operations/entries.ts";
import type { Process } from "./process.ts";
import type { State } from "./state.ts";
import type { Step } from "./step.ts";

function read(step: Step, engine: Engine, process: Process): void {
  const { name } = process;
  process.waitToNoticeMove();
  const look = step.world.hasTables
    ? step.dice.pick([lookAtLog, lookAtRows, lookAtCursors])
    : lookAtLog;
  // A full look, as a process that has just started takes.
  if (step.dice.chance(0.5)) engine.log.distrust();
  step.glimpse(look(engine), `${name}, beside ${step.process.name},`);
}

type Write = (step: Step, engine: Engine, process: Process) => void;

const append: Write = (step, engine, process) => {
  const entries = makeEntries(step, 1);
  const lsn = engine.writeNow(engine.permit(), (writer) => addEntries(writer, entries));
  step.overlap(process, { ...appending(entries), lsn: numberEntries(entries, lsn) });
};

const rotate: Write = (_step, engine) => engine.writeNow(engine.permit(), (w) => w.rotate());

const checkpoint: Write = (_step, engine) => engine.component(Tables).tryCheckpoint();

/** No operation uses these keys, so the order of the two does not matter. */
const put: Write = (step, engine, process) => {
  const tables = engine.component(Tables);
  const lastLsn = () => engine.writeNow(engine.permit(), (writer) => writer.nextLsn - 1);
  const [key, value] = [`beside ${step.dice.below(3)}`, step.dice.bytes(20)];
  // With the lock free and nothing in its way, the second call commits the queued put.
  lastLsn();
  if (tables.needsRecovery() || engine.queue.hasWorkAhead()) return;
  tables.put(SPACES.b, key, toBytes(value)).catch((error) => step.fail(error, process));
  const apply = (state: State) => ({ ...state, rows: new Map(state.rows).set(`b/${key}`, value) });
  step.overlap(process, { apply, lsn: lastLsn() });
};

/** The step of retention that takes a segment from under a reader. */
const release: Write = (_step, engine) =>
  engine.writeNow(engine.permit(), (writer) => {
    const { log } = writer;
    const [first, next] = log.segments();
    if (!next || log.settings.maxSegments === 0 || log.settings.archive) return;
    const segment = log.openSegment(next);
    segment.close();
    const start = {
      sequence: next.sequence,
      lsn: next.firstLsn,
      serial: segment.header!.firstSerial,
    };
    const releasedLsn = next.firstLsn > first.firstLsn
      ? next.firstLsn - 1
      : log.control.releasedLsn;
    writer.updateControl({ start, releasedLsn });
  });

/** Replaces a segment by one with the same frames and another salt, as an erasure would. */
const replace: Write = ({ dice }, { log }) => {
  const [locks, heads] = [[log.lock("pages"), log.lock("write")], new HeadWriter(log)];
  try {
    if (!locks.every((lock) => lock.tryLock("exclusive"))) return;
    recover(heads, { sync: true });
    if (log.segments().length === 0) return;
    const [rewrite, name] = [new Rewrite(log, heads), dice.pick(log.segments())];
    const [builder, walker] = [rewrite.replacementOf(name), walkSegment(log, name)];
    for (let frame; (frame = walker.next());) builder.copy(frame);
    walker.close();
    builder.finish();
    rewrite.commit();
  } finally {
    log.distrust();
    for (const handle of [heads, ...locks]) handle.close();
  }
};

function chooseWrite({ dice, profile, world }: Step): Write {
  return dice.weighted<{ weight: number; write: Write }>([
    { weight: 4, write: append },
    { weight: 1, write: rotate },
    { weight: world.hasTables ? 1 : 0, write: checkpoint },
    { weight: profile.tables ? 2 : 0, write: put },
    { weight: profile.retention && !world.hasTables ? 2 : 0, write: release },
    { weight: profile.surgery ? 0.5 : 0, write: replace },
  ]).write;
}

export function overlap(step: Step, process: Process): void {
  const { world, dice } = step;
  const engine = process.engine!;
  const writes = !process.readOnly && !engine.gate.isPoisoned &&
    world.disk.capacityBytes === Infinity && dice.chance(0.7);
  if (!step.state.exists || (!writes && !process.readOnly)) return;
  try {
    const action = writes ? chooseWrite(step) : read;
    step.overlapped ||= writes;
    action(step, engine, process);
    world.trace?.(`  meanwhile ${process.name}: ${action.name}`);
    world.count("overlaps");
  } catch (error) {
    if (isKind(error, "locked") || (isKind(error, "key") && world.hasOldKey(process))) return;
    if (process.wasToldOfMove(error)) return;
    const message = `${process.name}, beside ${step.process.name}: ${(error as Error).message}`;
    step.fail(new Error(message, { cause: error }));
  }
}
