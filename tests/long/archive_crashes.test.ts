import { testInterruptions } from "../backup/interruptions.ts";

testInterruptions(1);
