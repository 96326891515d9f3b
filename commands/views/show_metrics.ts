// `inspect --metrics`: Prometheus's text format, for a textfile collector.
import { resolve } from "node:path";
import { type CursorMetrics, inspectMetrics, type Metrics } from "../../src/mod.ts";
import { escapeControls } from "../terminal/escape.ts";
import { printJson, say, stdout } from "../terminal/output.ts";
import type { ViewOptions } from "./view.ts";

type Gauge<Source> = [name: string, help: string, value: (source: Source) => number | undefined];

function ageOf(timeMs: number | undefined): number | undefined {
  return timeMs === undefined ? undefined : Math.max(0, Math.round(Date.now() - timeMs)) / 1000;
}

const STORE_GAUGES: Gauge<Metrics>[] = [
  ["log_bytes", "The size of the log's segments.", (store) => store.logBytes],
  ["page_file_bytes", "The size of the page file.", (store) => store.pageBytes],
  ["segments", "The number of segments.", (store) => store.segments],
  ["first_lsn", "The lowest LSN that can be read.", (store) => store.firstLsn],
  ["last_lsn", "The highest LSN that has been handed out.", (store) => store.lastLsn],
  [
    "durable_lsn",
    "The highest LSN that is known to survive a power cut.",
    (store) => store.durableLsn,
  ],
  ["checkpoint_lsn", "The LSN of the last checkpoint.", (store) => store.checkpointLsn],
  [
    "checkpoint_age_seconds",
    "The time since a checkpoint last wrote anything.",
    (store) => ageOf(store.checkpointMs),
  ],
  [
    "archive_age_seconds",
    "The time since an archive last took anything.",
    (store) => ageOf(store.archivedMs),
  ],
];

const CURSOR_GAUGES: Gauge<CursorMetrics>[] = [
  ["cursor_position", "The last LSN that the cursor has passed.", (cursor) => cursor.position],
  ["cursor_lag_entries", "The entries that the cursor has yet to finish.", (cursor) => cursor.lag],
  [
    "cursor_oldest_waiting_age_seconds",
    "The age of its oldest waiting entry, or 0.",
    (cursor) => ageOf(cursor.oldestWaitingMs) ?? 0,
  ],
  [
    "cursor_missed",
    "1 if entries were removed before the cursor read them.",
    (cursor) => cursor.missed ? 1 : 0,
  ],
  ["running_jobs", "The cursor's jobs that are running.", (cursor) => cursor.running ?? 0],
  [
    "retrying_jobs",
    "The cursor's jobs that wait for another attempt.",
    (cursor) => cursor.retrying ?? 0,
  ],
  ["delayed_jobs", "The cursor's jobs that are not due yet.", (cursor) => cursor.delayed ?? 0],
  [
    "dead_jobs",
    "The cursor's jobs that have used up their attempts.",
    (cursor) => cursor.dead ?? 0,
  ],
];

/** A name that has or resembles an escape gets its backslashes doubled, so no two names share a label. */
function label(text: string): string {
  const isPlain = !/\\[tnrxu]/.test(escapeControls(text));
  const safe = isPlain ? text : escapeControls(text.replaceAll("\\", "\\\\"));
  return `"${safe.replace(/[\\"]/g, "\\$&")}"`;
}

function printGauges<Source>(
  gauges: Gauge<Source>[],
  sources: [labels: string, source: Source][],
): void {
  for (const [name, help, valueOf] of gauges) {
    const lines = sources.flatMap(([labels, source]) => {
      const value = valueOf(source);
      return value === undefined ? [] : `walctl_${name}{${labels}} ${value}\n`;
    });
    if (lines.length > 0) {
      stdout.write(`# HELP walctl_${name} ${help}\n# TYPE walctl_${name} gauge\n${lines.join("")}`);
    }
  }
}

function valuesOf<Source>(gauges: Gauge<Source>[], source: Source): object {
  return Object.fromEntries(gauges.map(([name, , valueOf]) => [name, valueOf(source) ?? null]));
}

export async function showMetrics(path: string, options: ViewOptions): Promise<void> {
  const metrics = await inspectMetrics(path, options);
  if (!metrics.contentRead) say("walctl: warning: without the key, the cursors are left out");
  if (options.json) {
    const cursors = metrics.cursors.map((cursor) => ({
      name: cursor.name,
      ...valuesOf(CURSOR_GAUGES, cursor),
    }));
    return printJson({ ...valuesOf(STORE_GAUGES, metrics), cursors });
  }
  const store = `store=${label(resolve(path))}`;
  printGauges(STORE_GAUGES, [[store, metrics]]);
  printGauges(
    CURSOR_GAUGES,
    metrics.cursors.map((cursor) => [`${store},cursor=${label(cursor.name)}`, cursor]),
  );
}
