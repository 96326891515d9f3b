// Say here what this door is for.
export { EntryJson } from "./entry_json.ts";
export { decodedText } from "./json/decode.ts";
export { writeRows } from "./row_lines.ts";
