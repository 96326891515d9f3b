// The one way in which a line of JSON gives a time, for `import` and `kv apply` alike.
import { STAMPED } from "../../tables/mod.ts";
import { parseTime } from "../../units.ts";
import type { JsonLine } from "./line.ts";

/** The length of `2026-12-21T09:00:00`. */
const SECONDS_LENGTH = 19;
/** From this year on, a number cannot hold every microsecond. */
const FIRST_FAR_YEAR = "2255";

/** Parses times. Neighbouring lines mostly share their second, and often the whole time. */
export class TimeReader {
  private text = "";
  private timeUs = 0;
  private second = "";
  private secondUs = 0;

  /** Microseconds since 1970, as entries have them. */
  read(line: JsonLine, field: string): number {
    const text = line.fields[field];
    if (text === this.text && text !== "") return this.timeUs;
    const timeUs = typeof text === "string" ? this.parse(text) : NaN;
    if (!Number.isSafeInteger(timeUs)) {
      throw line.wrong(field, 'a time such as "2026-12-21T09:00:00Z", from 1685 to 2254');
    }
    this.text = text as string;
    return this.timeUs = timeUs;
  }

  /** A row's expiry, in milliseconds since 1970. It may be later than any time of an entry. */
  readRowExpiry(line: JsonLine): number {
    const text = line.fields.expires;
    const isFar = typeof text === "string" && text >= FIRST_FAR_YEAR;
    const timeMs = isFar ? calendarTimeMs(text) : this.read(line, "expires") / 1000;
    // Any time before 1970 has passed just as surely as 1970 has.
    if (timeMs < STAMPED) return Math.max(Math.ceil(timeMs), 0);
    throw line.wrong("expires", 'a time such as "2026-12-21T09:00:00Z", up to the year 6428');
  }

  private parse(text: string): number {
    if (!/^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}Z$/.test(text)) return calendarTimeUs(text);
    const second = text.slice(0, SECONDS_LENGTH);
    if (second !== this.second) this.secondUs = calendarTimeUs(`${this.second = second}Z`);
    return this.secondUs + Number(text.slice(SECONDS_LENGTH + 1, -1));
  }
}

function calendarTimeUs(text: string): number {
  return Math.round(calendarTimeMs(text) * 1000);
}

function calendarTimeMs(text: string): number {
  try {
    // With no present to count back from, a duration such as "15m" is no time.
    return parseTime("a time", text, NaN);
  } catch {
    return NaN;
  }
}
