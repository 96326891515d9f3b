export { reportGap } from "./print_entries.ts";
