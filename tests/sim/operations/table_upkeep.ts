// Counters, deletes of many rows, and the vacuum.
import { isKind } from "../../../src/errors.ts";
import { Tables } from "../../../src/tables/tables.ts";
import { rangeOf } from "../../../src/tables/tree/keys.ts";
import { vacuum } from "../../../src/tables/vacuum.ts";
import { SPACES } from "../look.ts";
import type { Effect } from "../model.ts";
import { insist } from "../state.ts";
import type { Operation, Step } from "../step.ts";

const COUNTER = "a/counter";

function changingRows(change: (rows: Map<string, string>) => void): Effect {
  return {
    undoable: true,
    apply(state) {
      const rows = new Map(state.rows);
      change(rows);
      return { ...state, rows };
    },
  };
}

/** Runs a write that gives no LSN. No other process writes meanwhile, so its LSN is the last. */
async function commit(step: Step, effect: Effect, write: (tables: Tables) => Promise<unknown>) {
  const engine = await step.engine();
  await step.commit(effect, async () => {
    await write(engine.component(Tables));
    return engine.log.end.lsn - 1;
  });
}

function increment(step: Step): Promise<void> {
  const by = step.dice.between(-5, 20);
  const sumIn = (rows: ReadonlyMap<string, string>) => Number(rows.get(COUNTER) ?? 0) + by;
  const wanted = sumIn(step.state.rows);
  return commit(
    step,
    changingRows((rows) => rows.set(COUNTER, `${sumIn(rows)}`)),
    async (tables) => {
      const sum = await tables.increment(SPACES.a, "counter", by);
      insist(sum === wanted, `an increment gave ${sum}, not ${wanted}`);
    },
  );
}

async function deleteRange(step: Step): Promise<void> {
  const [table, prefix] = [step.dice.pick(["a", "a", "b"]), step.dice.pick(["", "k", "1"])];
  const effect = changingRows((rows) => {
    for (const name of rows.keys()) if (name.startsWith(`${table}/${prefix}`)) rows.delete(name);
  });
  let deleted = 0;
  await commit(step, effect, async (tables) => {
    deleted = await tables.deleteRange(rangeOf(SPACES[table], { prefix }));
  });
  // Deleting no rows writes nothing, so it does not make earlier writes durable either.
  if (deleted === 0) step.withdraw(effect);
}

async function deleteIfValue(step: Step): Promise<void> {
  const key = `${step.dice.pick([1, 2, 3])}`;
  const value = step.state.rows.get(`a/${key}`);
  const holds = value !== undefined && step.dice.chance(0.7);
  const ifValue = Buffer.from(holds ? value : `${value}?`, "latin1");
  const effect = changingRows((rows) => holds && rows.delete(`a/${key}`));
  try {
    await commit(step, effect, (tables) => tables.delete(SPACES.a, key, { ifValue }));
    insist(holds, "a delete went ahead although its condition did not hold");
  } catch (error) {
    if (holds || !isKind(error, "condition")) throw error;
    step.withdraw(effect);
  }
}

const needs: Operation["needs"] = ["tables"];

export const TABLE_UPKEEP_OPERATIONS: Record<string, Operation> = {
  "increment": { weight: 2, needs, alone: true, run: increment },
  "delete a range": { weight: 2, needs, alone: true, run: deleteRange },
  "delete if value": { weight: 1, needs, alone: true, run: deleteIfValue },
  "vacuum": {
    weight: 3,
    needs,
    run: async (step) => vacuum((await step.engine()).component(Tables)),
  },
};
