// Plans a repair, carries it out and verifies the result. It claims that nothing was lost only where
// it can show that, and whatever it replaces goes to the quarantine.
export {
  type Doubt,
  type LostLsns,
  type LostRows,
  type Problem,
  repair,
  type RepairAction,
  type RepairOptions,
  type RepairPlan,
  type RepairReport,
  type Verification,
  verify,
  type VerifyOptions,
} from "./public.ts";
