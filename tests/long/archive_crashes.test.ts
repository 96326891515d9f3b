import { testInterruptions } from "../archive/interruptions.ts";

testInterruptions(1);
