// The operations that remove or replace files.
import { CIPHERS } from "../../../src/crypto/encryption.ts";
import { isKind } from "../../../src/errors.ts";
import { checkpoint } from "../../../src/engine/checkpoint.ts";
import { decrypt, encrypt, rekey } from "../../../src/rewrite/convert.ts";
import { erase } from "../../../src/rewrite/erase.ts";
import { trim } from "../../../src/rewrite/trim.ts";
import { truncate } from "../../../src/rewrite/truncate.ts";
import { STORE } from "../look.ts";
import type { Effect } from "../model.ts";
import { chooseKey } from "../profile.ts";
import { stateAt } from "../state.ts";
import type { Operation, Step } from "../step.ts";

async function trimSome(step: Step): Promise<void> {
  const engine = await step.engine();
  const { firstLsn } = engine.refreshed();
  const before = step.state.lastLsn + 1 - step.dice.pick([0, step.dice.below(20)]);
  if (before <= firstLsn) return;
  const effect: Effect = { syncs: true, apply: (state) => ({ ...state, trimBefore: before }) };
  await step.commit(effect, async () => void await trim(engine, before));
}

async function truncateBy(step: Step, count: number): Promise<void> {
  const { state, profile, world } = step;
  const engine = await step.engine();
  const kept = stateAt(state, state.lastLsn - count);
  if (!kept) return;
  const trimBefore = Math.min(state.trimBefore, kept.lastLsn + 1);
  const effect: Effect = { syncs: true, apply: () => ({ ...kept, trimBefore }) };
  for (const { follower } of world.processes) follower?.noticeTruncation();
  try {
    await step.commit(effect, async () => void await truncate(engine, kept.lastLsn));
  } catch (error) {
    const mayRefuse = profile.tables || kept.lastLsn + 1 < engine.log.control.start.lsn;
    if (!isKind(error, "invalid") || !mayRefuse) throw error;
    step.withdraw(effect);
  }
}

function truncateSome(step: Step): Promise<void> {
  return truncateBy(step, 1 + step.dice.below(step.dice.pick([2, 20])));
}

async function eraseSome(step: Step): Promise<void> {
  const { dice } = step;
  const engine = await step.engine();
  const { firstLsn } = engine.refreshed();
  const present = step.state.entries.filter(({ lsn }) => lsn! >= firstLsn);
  if (present.length === 0) return;
  const gone = [dice.pick(present), dice.pick(present)];
  for (const entry of gone) entry.erased = true;
  const effect: Effect = {
    syncs: true,
    apply: (state) => ({
      ...state,
      entries: state.entries.filter((entry) => !gone.includes(entry)),
    }),
  };
  try {
    await step.commit(effect, async () => void await erase(engine, gone.map(({ lsn }) => lsn!)));
  } catch (error) {
    // Another process's retention may have come first.
    if (!isKind(error, "not-found") || error.lsn! >= engine.log.firstLsn) throw error;
    step.withdraw(effect);
  }
}

async function convert(step: Step): Promise<void> {
  const { dice, world, state: { key: old } } = step;
  const key = old && dice.chance(0.3) ? undefined : chooseKey(dice);
  const options = { disk: step.process.disk, waitMs: 2, cipher: dice.pick(CIPHERS) };
  const rewraps = old && key && dice.chance(0.4);
  if (!rewraps) world.keyGeneration++;
  await step.commit({ syncs: true, apply: (state) => ({ ...state, key }) }, async () => {
    if (!old) await encrypt(STORE, { key: key! }, options);
    else if (!key) await decrypt(STORE, { key: old }, options);
    else if (rewraps) await rekey(STORE, { key: old }, { key }, { ...options, cipher: undefined });
    else await rekey(STORE, { key: old }, { key }, { ...options, reencrypt: true });
  });
}

export const UPKEEP_OPERATIONS: Record<string, Operation> = {
  "checkpoint": { weight: 3, run: async (step) => checkpoint(await step.engine()) },
  "trim": { weight: 3, needs: ["surgery"], run: trimSome },
  "truncate": { weight: 3, needs: ["surgery"], alone: true, run: truncateSome },
  "truncate the last entry": { weight: 0, alone: true, run: (step) => truncateBy(step, 1) },
  "erase": { weight: 2, needs: ["surgery"], run: eraseSome },
  "convert": { weight: 4, needs: ["conversions"], run: convert },
};
