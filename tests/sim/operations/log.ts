import { isKind } from "../../../src/errors.ts";
import { EntrySpool } from "../../../src/log/write/entry_spool.ts";
import { changeSettings, DEFAULT_SETTINGS } from "../../../src/log/format/settings.ts";
import type { Engine } from "../../../src/engine/engine.ts";
import { toBytes } from "../dice.ts";
import { markReleasable } from "../model.ts";
import { chooseSettings, HOUR_MS } from "../profile.ts";
import { type Entry, insist, NO_STORE, type State } from "../state.ts";
import type { Operation, Step } from "../step.ts";
import { addEntries, appending, labelOf, makeEntries, numberEntries } from "./entries.ts";

function keepsToSchedule({ log: { settings: { sync }, head } }: Engine): boolean {
  const window = typeof sync === "object" ? sync.bytes ?? Infinity : Infinity;
  return head.acked.offset - head.durable.offset < window;
}

export function commitEntries(step: Step, engine: Engine, entries: Entry[]): Promise<void> {
  return step.commit(appending(entries), async () => {
    let isInWindow = true;
    const lsn = await engine.write(engine.permit(), (writer) => {
      // Judged at the commit, since an automatic checkpoint may run before the promise is heard.
      writer.onCommit(() => isInWindow = keepsToSchedule(engine));
      return addEntries(writer, entries);
    });
    insist(isInWindow, "more is unsynced than the schedule allows");
    return numberEntries(entries, lsn);
  });
}

async function append(step: Step, count: number): Promise<void> {
  const engine = await step.engine();
  const entries = makeEntries(step, count);
  const { lastLsn } = step.state;
  await commitEntries(step, engine, entries);
  const lsn = entries[0].lsn!;
  const exact = !step.profile.tables && !step.overlapped;
  insist(exact ? lsn === lastLsn + 1 : lsn > lastLsn, `LSN ${lsn} came after LSN ${lastLsn}`);
}

/** As a batch from a stream is appended, or one entry that comes in chunks. */
async function appendSpooled(step: Step): Promise<void> {
  const engine = await step.engine();
  const entries = makeEntries(step, step.dice.between(1, 8));
  const spool = new EntrySpool(engine.log);
  try {
    for (const entry of entries) {
      const [label, data] = [labelOf(entry), toBytes(entry.data)];
      if (step.dice.chance(0.8)) spool.add(label, data);
      else {
        const cut = step.dice.below(data.length);
        spool.addChunk(label, data.subarray(0, cut));
        spool.addChunk(label, data.subarray(cut));
        spool.endChunks(label);
      }
    }
    await step.commit(appending(entries), async () => {
      const lsn = await engine.write(engine.permit(), (writer) => {
        writer.addSpooled(spool);
        return writer.nextLsn - 1;
      });
      return numberEntries(entries, lsn);
    });
  } finally {
    spool.close();
  }
}

/** A job that throws fails alone, and those beside it are kept. */
async function appendTogether(step: Step): Promise<void> {
  const engine = await step.engine();
  const commits = [1, 2, 1].map((most) =>
    commitEntries(step, engine, makeEntries(step, step.dice.between(1, most)))
  );
  if (step.dice.chance(0.3) && !engine.gate.isPoisoned) {
    const refuse = async () =>
      await engine.write(engine.permit(), (writer) => writer.requireLast(-1));
    commits.push(
      refuse().then(() => insist(false, "a false condition held"), (error) => {
        if (!isKind(error, "condition")) throw error;
      }),
    );
  }
  await step.all(commits);
}

export const CREATE: Operation = {
  weight: 0,
  crashShare: 0.15,
  alone: true,
  async run(step) {
    const { settings, key, cipher, firstLsn } = step.profile;
    const created: State = {
      ...NO_STORE,
      exists: true,
      settings: changeSettings(DEFAULT_SETTINGS, settings),
      key,
      lastLsn: firstLsn - 1,
    };
    const options = { mode: "create", secret: key && { key }, settings, cipher, firstLsn } as const;
    await step.commit({ syncs: true, apply: () => created }, async () => {
      await step.world.open(step.process, options);
    });
  },
};

export const LOG_OPERATIONS: Record<string, Operation> = {
  "append": { weight: 20, run: (step) => append(step, 1) },
  "append a batch": { weight: 6, run: (step) => append(step, step.dice.between(2, 12)) },
  "append a spooled batch": { weight: 3, run: appendSpooled },
  "append together": { weight: 5, run: appendTogether },
  "sync": {
    weight: 3,
    async run(step) {
      const engine = await step.engine();
      const { state } = step;
      await engine.sync();
      step.world.model.makeDurable(state);
    },
  },
  "rotate": {
    weight: 3,
    async run(step) {
      const engine = await step.engine();
      await engine.write(engine.permit(), (writer) => writer.rotate());
    },
  },
  "configure": {
    weight: 3,
    needs: ["configure"],
    alone: true,
    async run(step) {
      const engine = await step.engine();
      const changes = chooseSettings(step.dice, step.profile);
      const settings = changeSettings(step.state.settings!, changes);
      const effect = { syncs: true, apply: (state: State) => ({ ...state, settings }) };
      await step.commit(effect, () => engine.configure(changes));
    },
  },
  "close": { weight: 4, run: ({ world, process }) => world.close(process) },
  "die": {
    weight: 2,
    run: ({ world, process }) => Promise.resolve(world.end(process)),
  },
  "set the clock": {
    weight: 1,
    run({ dice, world: { disk, model } }) {
      markReleasable(model.current, disk.now());
      return Promise.resolve(disk.setTime(disk.now() + dice.pick([2, 2, -1]) * HOUR_MS));
    },
  },
};
