// Says why a line is not one JSON object, and how to make it one.
import { quoted } from "./line.ts";
import { isUnclosedObject } from "./scan.ts";
import { MOST_FIELDS, type ObjectSyntax } from "./syntax.ts";

const LONGEST_COMPLAINT = 100;
const QUOTED_BYTES = 200;

export const NOT_UTF8 = "the text is not valid UTF-8; convert it with `iconv -f ENCODING -t UTF-8`";
const ARRAY = "expected one JSON object a line, not an array; `jq -c '.[]'` converts one";
const CUT_SHORT = "the JSON object is cut short";
const SEVERAL = "there are several JSON objects on the line; `jq -c .` gives each its own";
const CR_ONLY = "the lines end in a carriage return (CR) alone; convert them with `tr '\\r' '\\n'`";

export function parsedOrNothing(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

function parserComplaint(text: string): string | undefined {
  try {
    JSON.parse(text);
  } catch (error) {
    return (error as Error).message.replace("JSON Parse error: ", "").slice(0, LONGEST_COMPLAINT);
  }
}

/** `value` is what the text parsed to, if it is JSON at all. */
export function faultOfText(text: string, value: unknown): string {
  if (text.startsWith("[")) return ARRAY;
  if (value !== undefined) return `expected a JSON object, not ${quoted(value)}`;
  if (text === "{") return "expected a whole JSON object on the line; `jq -c .` joins one up";
  if (/\}[ \t]*\r\s*\{/.test(text)) return CR_ONLY;
  if (isUnclosedObject(text)) return CUT_SHORT;
  if (/\}\s*\{/.test(text) && parsedOrNothing(`[${text.replace(/\}\s*\{/g, "},{")}]`)) {
    return SEVERAL;
  }
  return `${quoted(text)} is not valid JSON (${parserComplaint(text)})`;
}

/** For a line that is long, or has not all been read. */
export function faultOfSyntax(line: Buffer, { at, isWrong, fields }: ObjectSyntax): string {
  if (!isWrong) return CUT_SHORT;
  if (fields.length > MOST_FIELDS) return `the object has over ${MOST_FIELDS} fields`;
  const before = line.toString("utf8", Math.max(at - QUOTED_BYTES, 0), at);
  const rest = line.toString("utf8", at, at + QUOTED_BYTES);
  if (rest[0] === "[" && before.trim() === "") return ARRAY;
  if (rest[0] === "{" && /\}\s*$/.test(before)) return /\r\s*$/.test(before) ? CR_ONLY : SEVERAL;
  return `${quoted(rest)}, at byte ${at + 1}, is not valid JSON for an object`;
}
