// Replaces any set of a store's files in one step that survives a crash.
export { cutFrame, eraseInFrame } from "./rewrite/edit_frame.ts";
export { editRecords } from "./rewrite/edit_records.ts";
export { Rewrite, rewriteStore } from "./rewrite/rewrite.ts";
