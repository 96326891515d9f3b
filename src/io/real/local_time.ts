// Local time as the C library has it, which is what `date` shows. The runtimes have their own rules:
// they take `TZ=JST-9` or the path of a zone file for UTC, and can misread a copied /etc/localtime.
import { localTime, tzset } from "./libc.ts";

/** Room for a `struct tm`, which starts with second, minute, hour, day, month and year. */
const TM_INTEGERS = 16;
/** One step finds the offset, and one more corrects it across a change of the clocks. */
const MOST_STEPS = 4;

let zoneIsRead = false;

/** What the local clock shows at a time, given as the time at which a clock in UTC shows the same. */
export function localClockAt(timeMs: number): number {
  if (!zoneIsRead) tzset()();
  zoneIsRead = true;
  const tm = new Int32Array(TM_INTEGERS);
  const seconds = BigInt64Array.of(BigInt(timeMs / 1000));
  localTime()(new Uint8Array(seconds.buffer), new Uint8Array(tm.buffer));
  const [second, minute, hour, day, month, year] = tm;
  return Date.UTC(year + 1900, month, day, hour, minute, second);
}

/**
 * The time at which the local clock shows `clockMs`, a whole second as `Date.UTC` gives it. It is
 * undefined if the clocks jumped over that reading. `mktime` is not used, because for a reading that
 * came twice its answer depends on earlier calls; this search gives the answer of its first call.
 */
export function timeOfLocalClock(clockMs: number): number | undefined {
  let timeMs = clockMs;
  for (let step = 0; step < MOST_STEPS; step++) {
    const aheadMs = localClockAt(timeMs) - clockMs;
    if (aheadMs === 0) return timeMs;
    timeMs -= aheadMs;
  }
}
