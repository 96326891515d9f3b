// The one check of the page file that a writer of entries makes, without loading the tables.
export { requireLogReachesPages } from "./pages_ahead.ts";
