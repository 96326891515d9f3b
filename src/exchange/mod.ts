// Import and export of JSON Lines, in our own format and in those of other logs. An import is one
// transaction, and an export is one snapshot.
export { Exporter, type ExportOptions } from "./export.ts";
export { type ImportOptions, type ImportReport, runImport } from "./import.ts";
