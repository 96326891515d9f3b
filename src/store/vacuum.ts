import { copyOptions, type Engine } from "../engine/mod.ts";
import { recordOperation } from "../engine/mod_upkeep.ts";
import { Tables } from "../tables/mod.ts";
import type { VacuumOptions, VacuumReport } from "../tables/mod_vacuum.ts";

/** Runs `Store.vacuum`. Later calls wait for it, since a checkpoint among them would wait anyway. */
export async function runVacuum(engine: Engine, given: VacuumOptions): Promise<VacuumReport> {
  const options = copyOptions(given);
  engine.consent(options);
  return await engine.call({ needsPages: true }, async () => {
    const { vacuum } = await import("../tables/mod_vacuum.ts");
    const work = (): Promise<VacuumReport> => vacuum(engine.part(Tables), options);
    return await recordOperation(engine, options, "vacuum", "", work);
  });
}
