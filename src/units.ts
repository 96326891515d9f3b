// Sizes, durations and times as people write them.
import { WalError } from "./errors.ts";
import { localClockAt, timeOfLocalClock } from "./io/mod.ts";

const SIZE_UNITS = ["B", "KiB", "MiB", "GiB", "TiB"];
const DURATION_UNITS: [string, number][] = [
  ["d", 86_400_000],
  ["h", 3_600_000],
  ["m", 60_000],
  ["s", 1000],
  ["ms", 1],
];

const DAY_MS = 86_400_000;
/** The units of a time that is given as a distance from now. Months and years are average ones. */
const SPOKEN_UNITS: [names: RegExp, unitMs: number][] = [
  [/^(ms|msecs?)$/, 1],
  [/^(s|secs?|seconds?)$/, 1000],
  [/^(m|mins?|minutes?)$/, 60_000],
  [/^(h|hrs?|hours?)$/, 3_600_000],
  [/^(d|days?)$/, DAY_MS],
  [/^(w|weeks?)$/, 7 * DAY_MS],
  [/^months?$/, 2_629_800_000],
  [/^(y|years?)$/, 31_557_600_000],
];
const DAY_WORDS = ["yesterday", "today", "tomorrow"];

function invalid(what: string, text: string, expected: string): WalError {
  return new WalError("invalid", `${what} must be ${expected}, not ${JSON.stringify(text)}`);
}

/** A decimal number times a unit. Floating point would make `1.1h` a little over 66 minutes. */
function scaled(decimal: string, unit: number, rounding: "down" | "up"): number {
  const [whole, fraction] = decimal.split(".");
  if (fraction === undefined) return Number(whole) * unit;
  const divisor = 10n ** BigInt(fraction.length);
  const product = BigInt(whole + fraction) * BigInt(unit);
  return Number((rounding === "up" ? product + divisor - 1n : product) / divisor);
}

/** Every unit is a power of 1024, however it is spelled. */
export function sizeFrom(text: string): number | undefined {
  const match = /^(\d+(?:\.\d+)?) ?(?:([kmgt])(?:i?b)?|b)?$/i.exec(text.trim());
  if (!match) return undefined;
  const power = match[2] ? "kmgt".indexOf(match[2].toLowerCase()) + 1 : 0;
  const bytes = scaled(match[1], 1024 ** power, "down");
  // A fraction of a byte means that the unit was forgotten, and 0 would turn a limit off.
  if ((power === 0 || bytes === 0) && bytes !== Number(match[1])) return undefined;
  return Number.isSafeInteger(bytes) ? bytes : undefined;
}

/** Units are lower case, which tells `15m` from the size `15M`. They may be joined: `1h30m`. */
export function durationFrom(text: string): number | undefined {
  const compact = text.trim();
  if (compact === "0") return 0;
  if (!/^(\d+(\.\d+)?(ms|[smhdw]))+$/.test(compact)) return undefined;
  let totalMs = 0;
  for (const [, amount, unit] of compact.matchAll(/([\d.]+)([a-z]+)/g)) {
    const unitMs = DURATION_UNITS.find(([name]) => name === unit)?.[1] ?? 7 * 86_400_000;
    totalMs += scaled(amount, unitMs, "up");
  }
  return totalMs < Number.MAX_SAFE_INTEGER ? totalMs : undefined;
}

export function parseSize(what: string, text: string): number {
  const bytes = sizeFrom(text);
  if (bytes === undefined) throw invalid(what, text, "a size such as 4096, 64K or 64MiB");
  return bytes;
}

export function parseDuration(what: string, text: string): number {
  const durationMs = durationFrom(text);
  if (durationMs === undefined) throw invalid(what, text, "a duration such as 200ms, 90s or 3d");
  return durationMs;
}

export function parseCount(what: string, text: string, least = 0): number {
  const count = /^\d+$/.test(text.trim()) ? Number(text) : NaN;
  if (Number.isSafeInteger(count) && count >= least) return count;
  throw invalid(what, text, least ? `a whole number, ${least} or more` : "a whole number");
}

/** NaN for a local time that the clocks jumped over. */
function calendarTime(text: string): number | undefined {
  const match =
    /^(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?)? ?(Z|UTC|[+-]\d\d(?::?\d\d)?)?$/i
      .exec(text);
  if (!match) return undefined;
  const [year, month, day, hour, minute, second] = match.slice(1, 7).map((n) => Number(n ?? 0));
  const utc = new Date(Date.UTC(year, month - 1, day, hour, minute, second));
  // Date would turn 30 February into 2 March.
  if (utc.getUTCMonth() !== month - 1 || utc.getUTCDate() !== day) return undefined;
  if (utc.getUTCFullYear() !== year || minute > 59 || second > 59) return undefined;
  const fractionMs = Number((match[7] ?? "").padEnd(6, "0").slice(0, 6)) / 1000;
  if (!match[8]) return (timeOfLocalClock(utc.getTime()) ?? NaN) + fractionMs;
  const zone = /([+-])(\d\d):?(\d\d)?/.exec(match[8]);
  if (zone && (+zone[2] > 23 || +(zone[3] ?? 0) > 59)) return undefined;
  const aheadMinutes = zone ? Number(zone[1] + 1) * (+zone[2] * 60 + +(zone[3] ?? 0)) : 0;
  return utc.getTime() - aheadMinutes * 60_000 + fractionMs;
}

/** The distance from now of `5min`, `1 hour ago` or `-2h 30min`, which are past, or of `+5min`. */
function distanceFrom(text: string): number | undefined {
  const match = /^(\+|in |-)?((?:\d+(?:\.\d+)? ?[a-z]+? ?)+?)( ago)?$/.exec(text);
  if (!match || (match[1] && match[3])) return undefined;
  let totalMs = 0;
  for (const [, amount, unit] of match[2].matchAll(/([\d.]+) ?([a-z]+)/g)) {
    const unitMs = SPOKEN_UNITS.find(([names]) => names.test(unit))?.[1];
    if (!unitMs) return undefined;
    totalMs += scaled(amount, unitMs, "up");
  }
  if (totalMs >= Number.MAX_SAFE_INTEGER) return undefined;
  return match[1] && match[1] !== "-" ? totalMs : -totalMs;
}

/** Reads `today`, `09:00` or `yesterday 09:00`. A day by itself stands for its first moment. */
function timeOfDay(text: string, nowMs: number): number | undefined {
  const match = /^(yesterday|today|tomorrow)? ?(?:(\d\d?)(:.+))?$/i.exec(text);
  if (!match || text === "") return undefined;
  const [, day = "today", hour, rest] = match;
  const isUtc = /(Z|UTC)$/i.test(text);
  const clockMs = isUtc ? nowMs : localClockAt(Math.floor(nowMs / 1000) * 1000);
  const date = new Date(clockMs + (DAY_WORDS.indexOf(day.toLowerCase()) - 1) * DAY_MS).toISOString()
    .slice(0, 10);
  if (hour) return calendarTime(`${date} ${hour.padStart(2, "0")}${rest}`);
  // In some places the clocks jump over midnight.
  return calendarTime(date) || calendarTime(`${date} 01:00`);
}

/** Milliseconds since 1970, exact to the microsecond. A time without a zone is local. */
export function parseTime(what: string, text: string, nowMs: number = Date.now()): number {
  const compact = text.trim();
  if (/^@-?\d+(\.\d+)?$/.test(compact)) return Math.round(Number(compact.slice(1)) * 1e6) / 1000;
  if (compact === "0" || compact.toLowerCase() === "now") return nowMs;
  const distanceMs = distanceFrom(compact);
  if (distanceMs !== undefined) return nowMs + distanceMs;
  const time = calendarTime(compact) ?? timeOfDay(compact, nowMs);
  if (Number.isNaN(time)) {
    throw invalid(what, text, "a time that the local clocks did not skip, or one with a zone");
  }
  if (time !== undefined) return time;
  throw invalid(
    what,
    text,
    'a time such as "2026-12-21 09:00", @1766307600 or 15m (that long ago), today or 09:00',
  );
}

/** ISO 8601 in UTC with six decimals, from milliseconds since 1970. */
export function formatTime(timeMs: number): string {
  const timeUs = Math.round(timeMs * 1000);
  const wholeMs = Math.floor(timeUs / 1000);
  const micros = String(timeUs - wholeMs * 1000).padStart(3, "0");
  return `${new Date(wholeMs).toISOString().slice(0, -1)}${micros}Z`;
}

/** The second that `formatLocalTime` was last asked about. Entries in a row mostly share one. */
let lastSecond = { startMs: NaN, text: "" };

/** What the local clock showed, to the millisecond: `2026-12-21 09:00:00.000`. */
export function formatLocalTime(timeMs: number): string {
  const startMs = Math.floor(timeMs / 1000) * 1000;
  if (startMs !== lastSecond.startMs) {
    const text = new Date(localClockAt(startMs)).toISOString().replace("T", " ").slice(0, -4);
    lastSecond = { startMs, text };
  }
  return lastSecond.text + String(Math.floor(timeMs - startMs)).padStart(3, "0");
}

/** Rounded, for people: `1.5 MiB`. */
export function formatSize(bytes: number): string {
  let power = 0;
  while (power < SIZE_UNITS.length - 1 && bytes >= 1024 ** (power + 1)) power++;
  return `${power === 0 ? bytes : (bytes / 1024 ** power).toFixed(1)} ${SIZE_UNITS[power]}`;
}

/** Exact, so that it parses back: `64MiB`. */
export function formatExactSize(bytes: number): string {
  let power = SIZE_UNITS.length - 1;
  while (power > 0 && (bytes === 0 || bytes % 1024 ** power !== 0)) power--;
  return power === 0 ? String(bytes) : `${bytes / 1024 ** power}${SIZE_UNITS[power]}`;
}

/** Exact, so that it parses back: `90s`. */
export function formatDuration(durationMs: number): string {
  const [unit, unitMs] = DURATION_UNITS.find(([, size]) => durationMs % size === 0) ?? ["ms", 1];
  return durationMs === 0 ? "0" : `${durationMs / unitMs}${unit}`;
}

/** "1 entry", "2,000 entries". */
export function counted(count: number, one: string, many: string = `${one}s`): string {
  return `${String(count).replace(/\B(?=(\d{3})+$)/g, ",")} ${count === 1 ? one : many}`;
}
