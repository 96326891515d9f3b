import { hasCode } from "../../../src/errors.ts";
import { Consumer } from "../../../src/queue/consumer.ts";
import { deleteCursor } from "../../../src/queue/cursors.ts";
import { setCursor } from "../../../src/queue/set_cursor.ts";
import { entriesOf } from "../look.ts";
import type { Effect } from "../model.ts";
import { insist, sameContent, type SeenEntry, type State } from "../state.ts";
import type { Operation, Step } from "../step.ts";

export const CURSORS = ["first", "second"];

export function withCursor(state: State, name: string, position: number | undefined): State {
  const cursors = new Map(state.cursors);
  if (position === undefined) cursors.delete(name);
  else cursors.set(name, position);
  return { ...state, cursors };
}

function moving(name: string, position: number | undefined): Effect {
  return { undoable: true, apply: (state) => withCursor(state, name, position) };
}

/** All entries that the cursor passes must have been delivered, unless they had expired. */
function checkDelivery(step: Step, taken: SeenEntry[], from: number, to: number): void {
  const nowUs = step.world.disk.now() * 1000;
  const passed = step.state.entries.filter(({ lsn, expiresUs, releasable }) =>
    lsn! > from && lsn! <= to && expiresUs > nowUs &&
    (expiresUs === Infinity || !releasable || taken.some((entry) => entry.lsn === lsn))
  ).sort((a, b) => a.lsn! - b.lsn!);
  const right = passed.length === taken.length &&
    passed.every((entry, index) => sameContent(entry, taken[index]));
  insist(right, `a consumer went from LSN ${from} to ${to} with ${taken.map(({ lsn }) => lsn)}`);
}

async function consume(step: Step): Promise<void> {
  const { dice, state } = step;
  const engine = await step.engine();
  const name = dice.pick(CURSORS);
  const from = state.cursors.get(name);
  if (from === undefined) return set(step, name);
  // Until a writer has come by, a consumer may not see what a dead one left.
  await engine.write(engine.permit(), () => {});
  const consumer = await Consumer.open(engine, name);
  try {
    await consumer.claim();
    consumer.look();
    const taken: SeenEntry[] = [];
    for (let runs = dice.pick([1, 4, 100]), run; runs-- > 0 && (run = consumer.take(3));) {
      entriesOf(run, taken);
    }
    checkDelivery(step, taken, from, consumer.reached);
    if (consumer.reached === from) return;
    const syncs = dice.chance(0.3);
    await step.commit({ ...moving(name, consumer.reached), syncs }, async () => {
      insist(await consumer.commit(syncs), "a cursor did not move");
    });
  } catch (error) {
    if (!hasCode(error, "released") || from + 1 >= engine.log.firstLsn) throw error;
  } finally {
    consumer.close();
  }
}

async function set(step: Step, name = step.dice.pick(CURSORS)): Promise<void> {
  const engine = await step.engine();
  const lsn = Math.max(engine.refreshed().firstLsn - 1, step.state.lastLsn - step.dice.below(30));
  await step.commit(moving(name, lsn), async () => void await setCursor(engine, name, lsn));
}

async function remove(step: Step): Promise<void> {
  const engine = await step.engine();
  const name = step.dice.pick(CURSORS);
  if (!step.state.cursors.has(name)) return;
  const effect = { ...moving(name, undefined), undoable: false };
  await step.commit(effect, async () => void await deleteCursor(engine, name));
}

const needs: Operation["needs"] = ["cursors"];

export const CURSOR_OPERATIONS: Record<string, Operation> = {
  "consume": { weight: 10, needs, alone: true, run: consume },
  "set a cursor": { weight: 3, needs, alone: true, run: (step) => set(step) },
  "delete a cursor": { weight: 1, needs, run: remove },
};
