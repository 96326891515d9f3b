import { isKind } from "../../../src/errors.ts";
import { KIB } from "../../../src/limits.ts";
import { moveCursorIn } from "../../../src/queue/cursors.ts";
import type { Engine } from "../../../src/engine/engine.ts";
import type { TableTransaction } from "../../../src/tables/transaction/table_transaction.ts";
import { Tables } from "../../../src/tables/tables.ts";
import { toBytes } from "../dice.ts";
import { SPACES } from "../look.ts";
import type { Effect } from "../model.ts";
import { type Entry, insist, type State } from "../state.ts";
import type { Operation, Step } from "../step.ts";
import { CURSORS, withCursor } from "./cursors.ts";
import { chooseLength, labelOf, makeEntries, numberEntries } from "./entries.ts";
import { commitEntries } from "./log.ts";

interface Change {
  /** As the model names the row. */
  name: string;
  space: Buffer;
  key: Buffer;
  /** Undefined deletes the row. */
  value?: string;
}

function chooseChange(step: Step, deleteShare = 0.25, keys = 12): Change {
  const { dice } = step;
  const table = dice.pick(["a", "a", "a", "b", "blocks"]);
  const number = dice.below(keys);
  // Long keys make branches split with few rows.
  const key = `${number}`.padStart(table === "blocks" ? 16 : number % 4 === 0 ? 700 : 0, "k");
  const length = dice.chance(0.03) ? dice.between(3 * KIB, 9 * KIB) : chooseLength(step);
  const value = dice.chance(deleteShare) ? undefined : dice.bytes(Math.min(length, 80 * KIB));
  return { name: `${table}/${key}`, space: SPACES[table], key: toBytes(key), value };
}

function changing(changes: Change[], entries: Entry[] = []): Effect {
  const apply = (state: State): State => {
    const rows = new Map(state.rows);
    for (const { name, value } of changes) {
      if (value === undefined) rows.delete(name);
      else rows.set(name, value);
    }
    return { ...state, rows, entries: state.entries.concat(entries) };
  };
  return { apply, undoable: true };
}

function put(step: Step, engine: Engine, change: Change): Promise<void> {
  const { space, key, value } = change;
  return step.commit(
    changing([change]),
    () => engine.component(Tables).put(space, key, toBytes(value!)),
  );
}

/** Truncation takes such a move back with its transaction, which the model does not follow. */
function withCursorMove(step: Step, transaction: TableTransaction, effect: Effect): Effect {
  const { dice, profile, state: { cursors, lastLsn } } = step;
  const name = dice.pick(CURSORS);
  if (profile.surgery || !(cursors.get(name)! < lastLsn) || dice.chance(0.5)) return effect;
  moveCursorIn(transaction, name, lastLsn);
  return { ...effect, apply: (state) => withCursor(effect.apply(state), name, lastLsn) };
}

async function transact(step: Step, changes: Change[]): Promise<void> {
  const { dice } = step;
  const engine = await step.engine();
  const entries = makeEntries(step, dice.pick([0, 0, 1, 3]));
  const transaction = engine.component(Tables).begin();
  const effect = withCursorMove(step, transaction, changing(changes, entries));
  try {
    const read = dice.chance(0.4) ? chooseChange(step) : undefined;
    const found = read && transaction.get(read.space, read.key)?.toString("latin1");
    const wasRight = !read || found === step.state.rows.get(read.name);
    for (const { space, key, value } of changes) {
      if (value === undefined) transaction.delete(space, key);
      else transaction.put(space, key, toBytes(value));
    }
    for (const entry of entries) transaction.addEntry(labelOf(entry), toBytes(entry.data));
    if (dice.chance(0.05)) return;
    await step.commit(effect, async () => {
      const { lsn, firstEntryLsn } = await transaction.commit();
      numberEntries(entries, firstEntryLsn! + entries.length - 1);
      return lsn;
    });
    insist(wasRight, "a transaction committed on a value that was out of date");
  } catch (error) {
    // What a dead writer left is a conflict too, for a transaction that did not see it. So is a
    // recovery that failed before the first read, and worked at the commit.
    const mayConflict = step.overlapped || step.world.model.stale.length > 0 || step.hasFaults;
    if (!isKind(error, "condition") || !mayConflict) throw error;
    step.withdraw(effect);
  } finally {
    transaction.abort();
  }
}

function chooseChanges(step: Step, count: number, keys?: number): Change[] {
  const deleteShare = step.dice.pick([0.1, 0.1, 0.8]);
  return Array.from({ length: count }, () => chooseChange(step, deleteShare, keys));
}

async function putTogether(step: Step): Promise<void> {
  const engine = await step.engine();
  const [first, second] = [chooseChange(step, 0), chooseChange(step, 0)];
  const commits = [put(step, engine, first), commitEntries(step, engine, makeEntries(step, 1))];
  if (second.name !== first.name) commits.push(put(step, engine, second));
  await step.all(commits);
}

async function tablesOf(step: Step): Promise<Tables> {
  return (await step.engine()).component(Tables);
}

const needs: Operation["needs"] = ["tables"];

export const TABLE_OPERATIONS: Record<string, Operation> = {
  "put": {
    weight: 8,
    needs,
    run: async (step) => put(step, await step.engine(), chooseChange(step, 0)),
  },
  "put together": { weight: 3, needs, run: putTogether },
  "small transaction": {
    weight: 8,
    needs,
    run: (step) => transact(step, chooseChanges(step, step.dice.between(1, 5))),
  },
  "large transaction": {
    weight: 4,
    needs,
    run: (step) => transact(step, chooseChanges(step, step.dice.between(15, 70), 30)),
  },
  "checkpoint the pages": {
    weight: 6,
    needs,
    run: async (step) => (await tablesOf(step)).checkpoint(),
  },
  "flush some pages": {
    weight: 2,
    needs,
    run: async (step) => (await tablesOf(step)).flush(step.dice.between(1, 4)),
  },
  "recover": { weight: 1, needs, run: async (step) => (await tablesOf(step)).recover() },
};
