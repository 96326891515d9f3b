// The words for a time. The tests hold in any time zone.
import assert from "node:assert/strict";
import { formatLocalTime, parseTime } from "../../src/text.ts";
import { test } from "../support/cli.ts";
import { failure } from "../support/stores.ts";

const NOW = parseTime("now", "2020-07-01 15:20:10.5");

test("a time may be a day, a time of day, or a distance from now", () => {
  const times = {
    "now": "07-01 15:20:10.500",
    "today": "07-01 00:00:00.000",
    "Yesterday": "06-30 00:00:00.000",
    "tomorrow 9:05": "07-02 09:05:00.000",
    "09:00": "07-01 09:00:00.000",
    "23:59:58.25": "07-01 23:59:58.250",
    "5min": "07-01 15:15:10.500",
    "1 hour ago": "07-01 14:20:10.500",
    "1h30m": "07-01 13:50:10.500",
    "-2 days 1.5h": "06-29 13:50:10.500",
    "+10s": "07-01 15:20:20.500",
    "in 1 week": "07-08 15:20:10.500",
  };
  for (const [text, local] of Object.entries(times)) {
    assert.equal(formatLocalTime(parseTime("--since", text, NOW)), `2020-${local}`, text);
  }
});

test("what is almost a time is refused", async () => {
  for (
    const text of ["", "5", "15M", "24:00", "9:60", "5 parsecs", "+5min ago", "today 9", "ago"]
  ) {
    await failure("invalid", () => parseTime("--since", text, NOW));
  }
});
