import { removeTree } from "../files.ts";
import { archive, archiveVanishes, backUp, readBackup, rollBack } from "../life/backups.ts";
import { damageAndRepair } from "../life/damage.ts";
import { HARMS } from "../life/harms.ts";
import { type Episode, Life } from "../life/life.ts";
import { moveUnderWriter } from "../life/moves.ts";
import { restoreInPlace, rotBackup, truncateOften, tryRestore } from "../life/restores.ts";
import { dropTransaction } from "../life/transactions.ts";
import type { Operation, Step } from "../step.ts";

export const EPISODES: Record<string, Episode> = {
  "damage": { weight: 12, run: damageAndRepair },
  "work": { weight: 3, run: (life) => life.work() },
  "another backup": { weight: 5, run: (life) => backUp(life) },
  "reading a backup": { weight: 1, run: readBackup },
  "rotten backup": { weight: 1, run: rotBackup },
  "archiving": { weight: 2, run: archive },
  "vanished archive": { weight: 0.3, run: archiveVanishes },
  "trial restore": { weight: 3, run: tryRestore },
  "restore in place": { weight: 2, run: restoreInPlace },
  "rollback": { weight: 1, run: rollBack },
  "many truncations": { weight: 0.1, run: truncateOften },
  "dropped transaction": { weight: 0.5, run: dropTransaction },
  "move under a writer": { weight: 1, run: moveUnderWriter },
};

function chooseEpisodes({ dice, world: { run: { only } } }: Step) {
  const all = Object.entries(EPISODES).map(([name, episode]) => ({ ...episode, name }));
  const wanted = all.filter(({ name }) =>
    only.includes(name) || (name === "damage" && only.some((harm) => harm in HARMS))
  );
  if (wanted.length > 0) return wanted;
  return all.map((episode) => ({ ...episode, weight: episode.weight * dice.pick([0, 1, 1, 3]) }));
}

async function live(step: Step): Promise<void> {
  const { dice, world, profile } = step;
  // What a dead writer left has no witness until another has taken it in.
  const engine = await step.engine();
  await engine.write(engine.permit(), () => {});
  await engine.settled();
  const history = [...world.model.history, step.state];
  const life = new Life(step, { disk: world.disk, state: step.state, line: [step.state] }, history);
  const episodes = chooseEpisodes(step);
  for (let left = dice.between(2, 8); left > 0; left--) {
    life.remember();
    const { name, run } = dice.weighted(episodes);
    life.trace(`episode: ${name}`);
    life.count(name);
    await run(life).catch((cause) => {
      throw new Error(`${name}: ${cause.message}`, { cause });
    });
  }
  // The main line may go on from here, unless it has backups of its own to account for.
  if (profile.copies) return;
  for (const path of [...life.backups.keys()]) removeTree(life.disk, path);
  world.model.history.push(...history.slice(world.model.history.length));
  step.crashes.push({
    disk: life.disk.clone().crash(dice.next()),
    kind: "power cuts",
    place: "the operation after a life",
    backupPlace: world.backupPlace,
    allowed: () => [life.state],
  });
}

export const LIFE_OPERATIONS: Record<string, Operation> = {
  "life": { weight: 6, needs: ["lives"], alone: true, run: live },
};
