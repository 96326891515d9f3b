import { hasCode } from "../../../src/errors.ts";
import { reverseRun } from "../../../src/log/format/body.ts";
import { readRunsBackwards } from "../../../src/log/read/reader.ts";
import { takeCensus } from "../../../src/log/read/summary.ts";
import { Tables } from "../../../src/tables/tables.ts";
import { Follower } from "../follower.ts";
import { entriesOf, lookAtCursors, lookAtLog, lookAtRows, readEntries, rowsOf } from "../look.ts";
import { insist, match, NO_STORE, type SeenEntry } from "../state.ts";
import type { Operation, Step } from "../step.ts";
import { labelOf, TOPICS } from "./entries.ts";

function insistSame(what: string, found: SeenEntry[], wanted: SeenEntry[]): void {
  const same = found.length === wanted.length &&
    found.every(({ lsn, data }, index) => lsn === wanted[index].lsn && data === wanted[index].data);
  const lsns = (entries: SeenEntry[]) => entries.map(({ lsn }) => lsn).join();
  insist(same, () => `${what} gave LSNs ${lsns(found)}, not ${lsns(wanted)}`);
}

/** Seeks, filters, counts and reading backwards must all agree with a plain read. */
async function search(step: Step): Promise<void> {
  const engine = await step.engine();
  const seen = lookAtLog(engine);
  step.glimpse(seen, step.process.name);
  const { dice } = step;
  const { log } = engine;
  const all = seen.entries!;
  if (all.length === 0) return;
  const [from, to] = [dice.pick(all).lsn, dice.pick([seen.lastLsn!, dice.pick(all).lsn])];
  const topic = dice.pick([undefined, ...TOPICS]);
  const sinceUs = dice.pick([-Infinity, labelOf(dice.pick(all)).timeUs]);
  const filter = { from, to, topic, sinceUs, includeExpired: true };
  const wanted = all.filter((entry) =>
    entry.lsn >= from && entry.lsn <= to && (topic ?? entry.topic) === entry.topic &&
    entry.timeUs >= sinceUs
  );
  insistSame("a search", readEntries(log, filter), wanted);
  const backwards: SeenEntry[] = [];
  for (const run of readRunsBackwards(log, filter)) {
    for (const one of reverseRun(run)) entriesOf(one, backwards);
  }
  insistSame("a search backwards", backwards.reverse(), wanted);
  const { entries } = takeCensus(log, { byTopic: dice.chance(0.5) });
  insist(entries === all.length, `${entries} entries were counted, not ${all.length}`);
}

async function follow(step: Step): Promise<void> {
  const { process, dice, world } = step;
  const { log } = await step.engine();
  const follower = process.follower ??= new Follower(log);
  let goesOn = false;
  try {
    goesOn = follower.read(dice.pick([1, 3, 1000]), world.model.visible);
  } finally {
    if (!goesOn) process.dropReads();
  }
}

/** A snapshot is kept over other operations, and must not change. */
async function holdSnapshot(step: Step): Promise<void> {
  const { process } = step;
  const engine = await step.engine();
  const held = process.snapshot;
  const snapshot = held?.snapshot ?? engine.component(Tables).snapshot();
  process.snapshot = undefined;
  try {
    const rows = rowsOf(snapshot);
    if (held) match([{ ...NO_STORE, rows: held.rows }], { exists: false, rows }, "a snapshot");
    else process.snapshot = { snapshot, rows };
    if (!held) step.glimpse({ exists: true, rows }, "a snapshot");
  } finally {
    if (!process.snapshot) snapshot.close();
  }
}

async function read(step: Step): Promise<void> {
  const engine = await step.engine();
  const looks = step.world.hasTables ? [lookAtLog, lookAtRows, lookAtCursors] : [lookAtLog];
  try {
    for (const look of looks) step.glimpse(look(engine), step.process.name);
  } catch (error) {
    const overtaken = hasCode(error, "released") &&
      (step.profile.retention || step.profile.surgery);
    if (!overtaken || !step.overlapped) throw error;
  }
}

export const READ_OPERATIONS: Record<string, Operation> = {
  "read": { weight: 5, reads: true, run: read },
  "read in a writer": { weight: 2, run: read },
  "search": { weight: 2, reads: true, alone: true, run: search },
  "follow": { weight: 5, reads: true, alone: true, run: follow },
  "hold a snapshot": { weight: 1, needs: ["tables"], reads: true, run: holdSnapshot },
  "close a reader": { weight: 2, reads: true, run: ({ world, process }) => world.close(process) },
};
