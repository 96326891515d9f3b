import { testInterruptions } from "./interruptions.ts";

testInterruptions(13);
