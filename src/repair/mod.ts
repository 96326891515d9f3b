// Plans a repair, carries it out and verifies the result. It claims that nothing was lost only where
// it can show that, and whatever it replaces goes to the quarantine.
export {
  checkMaxLoss,
  describeCost,
  describeDoubt,
  type Doubt,
  emptyPlan,
  isLossy,
  type LostLsns,
  lostRecords,
  type LostRows,
  type RepairAction,
  type RepairPlan,
  type RepairSummary,
  summarizeRepair,
} from "./plan.ts";
export { repair } from "./public.ts";
export type { RepairOptions, RepairReport } from "./repair.ts";
