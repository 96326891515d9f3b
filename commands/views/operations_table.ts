// How `inspect` shows who maintained a store.
import { type Operation } from "../../src/mod.ts";
import { escapeControls } from "../terminal/escape.ts";
import { formatTable } from "../terminal/table.ts";
import { formatTime } from "../../src/text.ts";

const SHOWN_FOR_EACH_ACTION = 5;

export function operationJson(operation: Operation): object {
  const { action, detail, timeMs, principal = null, requestId = null, outcome } = operation;
  return { time: formatTime(timeMs), action, detail, principal, request_id: requestId, outcome };
}

/** A table of the latest operations of each kind, after a blank line. Empty if there are none. */
export function operationsTable(operations: Operation[] = []): string {
  if (operations.length === 0) return "";
  const latest = [...Map.groupBy(operations, ({ action }) => action).values()]
    .flatMap((same) => same.slice(-SHOWN_FOR_EACH_ACTION))
    .sort((a, b) => a.timeMs - b.timeMs);
  const rows = latest.map(({ timeMs, action, detail, principal, requestId, outcome }) =>
    [formatTime(timeMs), `${action} ${detail}`.trim(), principal ?? "", requestId ?? "", outcome]
      .map((text) => escapeControls(text))
  );
  const earlier = operations.length - latest.length;
  const table = formatTable([["TIME", "OPERATION", "PRINCIPAL", "REQUEST", "OUTCOME"], ...rows]);
  return `\n${table}${earlier > 0 ? `(--json also shows ${earlier} earlier)\n` : ""}`;
}
