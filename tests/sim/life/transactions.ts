import { isKind } from "../../../src/errors.ts";
import { checkpoint } from "../../../src/engine/checkpoint.ts";
import { moveCursorIn } from "../../../src/queue/cursors.ts";
import { setCursor } from "../../../src/queue/set_cursor.ts";
import { truncate } from "../../../src/rewrite/truncate.ts";
import { Tables } from "../../../src/tables/tables.ts";
import { toBytes } from "../dice.ts";
import { lookAfresh, SPACES } from "../look.ts";
import { addEntries, labelOf, makeEntries } from "../operations/entries.ts";
import { insist } from "../state.ts";
import type { Life } from "./life.ts";

/** A truncation that drops the result of a job must take back the cursor move that came with it. */
export async function dropTransaction(life: Life): Promise<void> {
  const { dice, step } = life;
  const disk = life.fork(life.disk);
  const jobLsn = await life.command(async (engine) => {
    const [job, result] = makeEntries(step, 2);
    await setCursor(engine, "worker", life.state.lastLsn);
    const lsn = await engine.write(engine.permit(), (writer) => addEntries(writer, [job]));
    const transaction = engine.component(Tables).begin();
    transaction.addEntry(labelOf(result), toBytes(result.data));
    if (dice.chance(0.5)) transaction.put(SPACES.a, "result", toBytes("done"));
    moveCursorIn(transaction, "worker", lsn);
    await transaction.commit();
    if (dice.chance(0.5)) await checkpoint(engine);
    return await truncate(engine, lsn).then(() => lsn, (error) => {
      if (!isKind(error, "invalid")) throw error;
    });
  }, disk);
  if (jobLsn === undefined) return;
  const { cursors, rows } = await lookAfresh(disk, [life.state], true);
  const isUndone = cursors!.get("worker")! < jobLsn && !rows!.has("a/result");
  insist(isUndone, "truncate kept a part of a transaction that it dropped");
}
