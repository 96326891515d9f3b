// Say here what this door is for.
export { writeRows } from "./row_lines.ts";
