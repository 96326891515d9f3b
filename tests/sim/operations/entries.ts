// Making entries, and adding them to the log and to the model.
import { KIB } from "../../../src/limits.ts";
import { NEWLINE, type RunLabel } from "../../../src/log/format/body.ts";
import type { LogWriter } from "../../../src/log/write/writer.ts";
import { toBytes } from "../dice.ts";
import type { Effect } from "../model.ts";
import { HOUR_MS } from "../profile.ts";
import type { Entry } from "../state.ts";
import type { Step } from "../step.ts";

export const TOPICS = ["default", "orders", "tópico"];
/** The times of two runs lie this far apart, which leaves a microsecond for each of their entries. */
const RUN_US = 256;
const FIRST_US = Date.UTC(2026, 0, 1) * 1000;

export function chooseLength({ dice, profile }: Step): number {
  if (profile.bulk && dice.chance(0.3)) return dice.between(30 * KIB, 300 * KIB);
  if (profile.long && dice.chance(0.05)) return dice.pick([64, 128]) * KIB + dice.between(-99, 9);
  return dice.below(dice.pick([8, 60, 60, 200, 1500]));
}

/** Entries that will be numbered in a row. Some share a label, and so a run. */
export function makeEntries(step: Step, count: number): Entry[] {
  const { dice, profile, world } = step;
  const entries: Entry[] = [];
  while (entries.length < count) {
    // Every other run goes back in time.
    const label = ++world.run.labels;
    const runUs = FIRST_US + (label % 2 === 0 ? label : -label) * RUN_US;
    const topic = dice.pick(TOPICS);
    const expires = profile.retention && dice.chance(0.3);
    const expiresUs = expires ? Math.round(world.disk.now() + HOUR_MS) * 1000 : Infinity;
    for (let ordinal = 0, left = dice.pick([1, 1, 5]); left-- > 0 && entries.length < count;) {
      const rest = dice.bytes(chooseLength(step));
      const data = ordinal === 0 && rest === "" ? "" : String.fromCharCode(ordinal) + rest;
      entries.push({ timeUs: runUs + ordinal++, expiresUs, topic, data, after: entries.at(-1) });
    }
  }
  return entries;
}

export function labelOf({ topic, timeUs, expiresUs }: Entry): RunLabel {
  return { topic, timeUs: timeUs - timeUs % RUN_US, expiresUs, origin: undefined, takesLsn: true };
}

/** Returns the last LSN. */
export function addEntries(writer: LogWriter, entries: Entry[]): number {
  if (entries.length > 1) writer.beginGroup(false);
  for (const entry of entries) {
    const isLine = entry.data.length % 2 === 0 && !entry.data.includes("\n");
    if (isLine) writer.addDelimited(labelOf(entry), toBytes(`${entry.data}\n`), NEWLINE);
    else writer.addEntry(labelOf(entry), toBytes(entry.data));
  }
  if (entries.length > 1) writer.endGroup();
  return writer.nextLsn - 1;
}

export function numberEntries(entries: Entry[], lastLsn: number): number {
  entries.forEach((entry, index) => entry.lsn = lastLsn - entries.length + 1 + index);
  return lastLsn;
}

export function appending(entries: Entry[]): Effect {
  return {
    undoable: true,
    apply: (state) => ({ ...state, entries: state.entries.concat(entries) }),
  };
}
