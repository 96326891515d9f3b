// The names of the formats, for those who must not load the code that reads and writes them.
export { EXCHANGE_FORMATS, type ExchangeFormat } from "./format_names.ts";
