/**
 * Sizes, durations and times as walctl reads and writes them, and text that is safe to show or to
 * paste into a shell.
 *
 * ```ts
 * import { formatSize, parseSize } from "walctl/text";
 *
 * console.log(formatSize(parseSize("the limit", "1.5MiB")));
 * ```
 *
 * @module
 */
export { hideSecret, lsnRange, shellPath, shellWord } from "./errors.ts";
export { parsePattern } from "./log/mod.ts";
export {
  counted,
  formatDuration,
  formatLocalTime,
  formatSize,
  formatTime,
  parseCount,
  parseDuration,
  parseSize,
  parseTime,
} from "./units.ts";
export { decodeText } from "./crypto/mod.ts";
export { decodedText as decodeTextStream } from "./exchange/mod_json.ts";
