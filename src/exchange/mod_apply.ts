// `Store.apply`, which needs the JSON reader and nothing else of this folder.
export { applyLines, type ApplyOptions, type ApplyReport, type ApplySource } from "./apply.ts";
