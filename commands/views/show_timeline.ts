// `inspect --timeline`: entries over time, with a row for each topic.
import { inspectTimeline, type Timeline } from "../../src/mod.ts";
import { formatDuration, formatLocalTime } from "../../src/text.ts";
import { STDOUT, terminalColumns } from "../terminal/descriptor.ts";
import { escapeControls } from "../terminal/escape.ts";
import { printJson, stdout } from "../terminal/output.ts";
import { type Cell, displayWidth, formatTable } from "../terminal/table.ts";
import { damageFound, printFindings, problemJson } from "./findings.ts";
import { grouped, timeOf, type ViewOptions } from "./view.ts";

const BARS = "▁▂▃▄▅▆▇█";
const NAME_COLUMNS = 16;
/** For a name, two counts, and the gaps between the columns. */
const OTHER_COLUMNS = NAME_COLUMNS + 24;
const MOST_ROWS = 40;

function shortName(name: string | undefined): string {
  const characters = [...escapeControls(name ?? "(others)")];
  if (displayWidth(characters.join("")) <= NAME_COLUMNS) return characters.join("");
  while (displayWidth(characters.join("")) >= NAME_COLUMNS) characters.pop();
  return `${characters.join("")}…`;
}

/** Each row has a scale of its own, so that a quiet topic shows its shape too. */
function rowOf({ name, entries, counts }: Timeline["topics"][number]): Cell[] {
  const peak = Math.max(...counts);
  const bars = counts.map((count) =>
    count === 0 ? "·" : BARS[Math.ceil(count / peak * BARS.length) - 1]
  );
  const numbers = [entries, peak].map((count) => ({ text: grouped(count), right: true }));
  return [shortName(name), { text: bars.join(""), colour: "blue" }, ...numbers];
}

function printTimeline({ startMs, stepMs, topics }: Timeline): void {
  if (topics.length === 0) return stdout.write("There are no entries.\n");
  const [from, to] = [startMs, startMs + stepMs * topics[0].counts.length]
    .map((timeMs) => formatLocalTime(timeMs).replace(/(:00)?\.000$/, ""));
  stdout.write(`${from} to ${to}, ${formatDuration(stepMs)} to a character\n`);
  const headings = ["topic", "", "entries", "peak"].map((text): Cell => ({ text, colour: "bold" }));
  stdout.write(formatTable([headings, ...topics.slice(0, MOST_ROWS).map(rowOf)]));
  if (topics.length > MOST_ROWS) {
    stdout.write(`... ${grouped(topics.length - MOST_ROWS)} more; --json lists them all\n`);
  }
}

export async function showTimeline(path: string, options: ViewOptions): Promise<void> {
  const columns = (stdout.isTerminal && !options.json && terminalColumns(STDOUT)) || 100;
  const timeline = await inspectTimeline(path, {
    ...options,
    intervals: Math.max(10, columns - OTHER_COLUMNS),
  });
  const { startMs, stepMs, topics, problems } = timeline;
  if (options.json) {
    const rows = topics.map(({ name = null, ...rest }) => ({ name, ...rest }));
    const start = topics.length > 0 ? timeOf(startMs) : null;
    printJson({ start, step_ms: stepMs, topics: rows, problems: problems.map(problemJson) });
  } else {
    printTimeline(timeline);
    printFindings({ problems, warnings: [] });
  }
  if (problems.length > 0) throw damageFound(timeline);
}
