import type { Lack } from "../../src/mod.ts";
import { say } from "../terminal/output.ts";

/** Warns of each thing that a store lacks, and returns the field that says the same in `--json`. */
export function tellLacks(lacks: Lack[] | undefined): { lacks?: object[] } {
  if (!lacks) return {};
  for (const { message } of lacks) say(`walctl: warning: ${message}`);
  return {
    lacks: lacks.map(({ kind, lsn, lastLsn, cursor, message }) => (
      { kind, lsn, last_lsn: lastLsn, cursor, message }
    )),
  };
}
