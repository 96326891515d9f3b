// The vacuum, which is loaded only when one is asked for.
export { vacuum, type VacuumOptions, type VacuumReport } from "./vacuum.ts";
