// Results as rows of a table, for the terminal and for Markdown.
import type { Figure, Result } from "./harness.ts";

export interface Row {
  work: string;
  ours: string;
  peer: string;
  ratio: string;
  target: string;
  memory: string;
  missed: boolean;
}

const HEADINGS = ["Work", "walctl", "Peer", "Result", "Target", "Peak memory"];

/** Three significant digits. */
export function rounded(value: number): string {
  return value.toLocaleString("en", { maximumSignificantDigits: 3 });
}

function duration(ms: number): string {
  return ms < 1000 ? `${rounded(ms)} ms` : `${rounded(ms / 1000)} s`;
}

function verdict(target: string, missed: boolean): string {
  return target && `${target}: ${missed ? "MISSED" : "met"}`;
}

function figureRow({ title, value, unit, atMost, atLeast }: Figure): Row {
  const missed = !(value <= (atMost ?? Infinity) && value >= (atLeast ?? -Infinity));
  const bounds = [atLeast !== undefined && `≥ ${atLeast}`, atMost !== undefined && `≤ ${atMost}`];
  const target = verdict(bounds.filter(Boolean).map((b) => `${b} ${unit}`).join(", "), missed);
  const ours = `${rounded(value)} ${unit}`;
  return { work: title, ours, peer: "", ratio: "", target, memory: "", missed };
}

function peerColumns(oursMs: number, peer: Result["peers"][number]) {
  const { timesAsFast, timesAsLong, medianMs } = peer;
  const speed = medianMs / oursMs;
  const missed = !(speed >= (timesAsFast ?? 0) && 1 / speed <= (timesAsLong ?? Infinity));
  const asSpeed = timesAsFast !== undefined || (timesAsLong === undefined && speed >= 1);
  return {
    peer: `${peer.label}: ${duration(medianMs)}`,
    ratio: asSpeed ? `${rounded(speed)}× as fast` : `${rounded(1 / speed)}× the time`,
    target: verdict(
      timesAsFast ? `≥ ${timesAsFast}×` : timesAsLong ? `≤ ${timesAsLong}×` : "",
      missed,
    ),
    missed,
  };
}

function memoryColumn({ ours: { megabytes }, maxMegabytes, peers }: Result) {
  if (megabytes === undefined) return { memory: "", missed: false };
  const targets: [string, boolean][] = maxMegabytes
    ? [[`< ${maxMegabytes}`, megabytes >= maxMegabytes]]
    : [];
  for (const { timesMemory, megabytes: theirs = NaN } of peers) {
    if (!timesMemory) continue;
    targets.push([`≤ ${timesMemory}× ${Math.round(theirs)}`, !(megabytes <= timesMemory * theirs)]);
  }
  const verdicts = targets.map(([target, missed]) => verdict(target, missed)).join("; ");
  const memory = `${Math.round(megabytes)} MB${verdicts && ` (${verdicts})`}`;
  return { memory, missed: targets.some(([, missed]) => missed) };
}

/** A row for each peer; the first carries our own figures. */
export function rowsOf(result: Result | Figure): Row[] {
  if ("value" in result) return [figureRow(result)];
  const { title, ours: { medianMs }, peers } = result;
  const blank = { work: "", ours: "", peer: "", ratio: "", target: "", memory: "", missed: false };
  const [first = blank, ...rest] = peers.map((peer) => ({
    ...blank,
    ...peerColumns(medianMs, peer),
  }));
  const { memory, missed } = memoryColumn(result);
  const ours = duration(medianMs);
  return [{ ...first, work: title, ours, memory, missed: missed || first.missed }, ...rest];
}

export function formatText(result: Result | Figure): string {
  const rows = rowsOf(result);
  const { work, ours, memory, target } = rows[0];
  if ("value" in result) return `${work}\n  ${ours}  ${target}`;
  const sides = [result.ours, ...result.peers];
  const spreads = sides.map((side) => `(${rounded(side.leastMs)} to ${rounded(side.mostMs)} ms)`);
  const peerLines = result.peers.map((_, index) => {
    const { peer, ratio, target } = rows[index];
    return `  ${peer} ${spreads[index + 1]}  walctl: ${ratio}  ${target}`;
  });
  return [work, `  ${result.ours.label}: ${ours} ${spreads[0]}  ${memory}`, ...peerLines].join(
    "\n",
  );
}

export function formatMarkdown(results: (Result | Figure)[]): string {
  const rows = results.flatMap(rowsOf).map((row) =>
    [row.work, row.ours, row.peer, row.ratio, row.target, row.memory]
      .map((cell) => cell.replaceAll("|", "\\|").replaceAll("MISSED", "**missed**"))
  );
  const lines = [HEADINGS, HEADINGS.map(() => "---"), ...rows];
  return lines.map((cells) => `| ${cells.join(" | ")} |\n`).join("");
}
