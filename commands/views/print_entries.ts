// Entries on stdout, as `replay` and `consume` print them.
import { type Entry, type EntryFormat, type Gap, WalError } from "../../src/mod.ts";
import { formatLocalTime, lsnRange } from "../../src/text.ts";
import type { Flags } from "../cli/command.ts";
import { type Colour, paint } from "../terminal/colour.ts";
import { escapeControls } from "../terminal/escape.ts";
import { say, sayOnTerminal, stdout } from "../terminal/output.ts";

const TOPIC_COLOURS = ["cyan", "green", "magenta", "blue"] as const;
const WIDEST_TOPIC = 20;

/** The format that `-0`, `--raw` or `--json` asks for. */
export function formatOf(flags: Flags): EntryFormat {
  const given = (["null", "raw", "json"] as const).filter((format) => flags[format]);
  if (given.length > 1) throw new WalError("invalid", "give only one of -0, --raw and --json");
  return given[0] ?? "lines";
}

/** Unless it is raw, an entry stays on its line, and of its control characters only tabs act. */
export function printOnTerminal({ data }: Pick<Entry, "data">, format: EntryFormat): void {
  const text = escapeControls(data, true);
  stdout.write(format === "raw" ? text : `${text.replaceAll("\n", "\\n")}\n`);
}

export function reportGap({ firstLsn, lastLsn, confirmed }: Gap): void {
  const lost = lastLsn < firstLsn ? `a gap before LSN ${firstLsn}` : lsnRange(firstLsn, lastLsn);
  if (confirmed) return sayOnTerminal(`walctl: passing ${lost}, which a repair recorded as lost`);
  say(
    `walctl: warning: passing ${lost}, recorded as lost without the key and so not ` +
      "authenticated; run `walctl repair` with the key to confirm it",
  );
}

/** Prints each entry after its LSN, local time and topic. `lastLsn` sets the first column's width. */
export function longPrinter(format: EntryFormat, lastLsn: number): (entry: Entry) => void {
  const lsnWidth = String(lastLsn).length;
  const ending = Buffer.from(format === "null" ? "\0" : "\n");
  let [topic, topicText, topicWidth] = ["", "", 0];
  return (entry) => {
    if (entry.topic !== topic) {
      const shown = escapeControls(topic = entry.topic);
      // The column grows to the longest topic so far, unless that would push the data far out.
      if (stdout.isTerminal && shown.length <= WIDEST_TOPIC) {
        topicWidth = Math.max(topicWidth, shown.length);
      }
      topicText = paint(colourOf(topic), shown.padEnd(topicWidth));
    }
    const time = formatLocalTime(entry.time);
    if (stdout.isTerminal) {
      const lsn = String(entry.lsn).padStart(lsnWidth);
      stdout.write(`${paint("yellow", lsn)} ${paint("dim", time)} ${topicText} `);
      return printOnTerminal(entry, format);
    }
    stdout.write(`${entry.lsn} ${time} ${topicText} `);
    stdout.write(entry.data);
    stdout.write(ending);
  };
}

/** A topic has the same colour in every run. */
function colourOf(topic: string): Colour {
  const sum = Buffer.from(topic).reduce((sum, byte) => sum + byte, 0);
  return TOPIC_COLOURS[sum % TOPIC_COLOURS.length];
}
