import type { Omissions } from "../format.ts";
import { type JsonLine, quoted } from "../json/line.ts";

const MOST_NAMED = 5;

/** Another program may add fields to its format, so they earn a warning and not a refusal. */
export function warnOfOtherFields(known: string[], omissions: Omissions): (line: JsonLine) => void {
  const seen = new Set(known);
  return (line) => {
    for (const field in line.fields) {
      if (seen.has(field) || seen.size >= known.length + MOST_NAMED) continue;
      seen.add(field);
      omissions.warnings.push(`ignored the field ${quoted(field)}, first on line ${line.number}`);
    }
  };
}
