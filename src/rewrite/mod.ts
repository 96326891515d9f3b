// The operations that change what is already stored: trim, truncate, erase, and the conversions
// between keys. Each survives a crash at any step.
export {
  type ConvertOptions,
  type ConvertReport,
  decrypt,
  encrypt,
  type EncryptOptions,
  rekey,
  type RekeyOptions,
} from "./convert.ts";
export { erase, type EraseReport, planErase } from "./erase.ts";
export { addRecords, isTruncationGap, type Lack, systemRowsAt } from "./system_history.ts";
export { checkTrim, firstLsnSince, trim, type TrimReport } from "./trim.ts";
export { planTruncate, truncate, type TruncateReport } from "./truncate.ts";
