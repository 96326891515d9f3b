// Entries and rows as lines of JSON, for those who must not load the import and export formats.
export { EntryJson } from "./entry_json.ts";
export { decodedText } from "./json/decode.ts";
export { writeRows } from "./row_lines.ts";
