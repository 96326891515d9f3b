// `inspect --map`: a picture of the segments and the pages.
import { inspectMap, type MapInspection, type SliceKind } from "../../src/mod.ts";
import { basename } from "node:path";
import { type Colour, paint } from "../terminal/colour.ts";
import { printJson, stdout } from "../terminal/output.ts";
import { Progress } from "../terminal/progress.ts";
import { type Cell, formatTable } from "../terminal/table.ts";
import { counted, formatSize } from "../../src/text.ts";
import { damageFound, NO_KEY, printFindings, problemJson } from "./findings.ts";
import { grouped, type ViewOptions } from "./view.ts";

type Glyph = [character: string, colour: Colour];
type PageMap = NonNullable<MapInspection["pages"]>;
type PageType = PageMap["types"][number];

const SLICE_GLYPHS: Record<SliceKind, Glyph> = {
  none: [".", "dim"],
  entries: ["=", "blue"],
  records: ["t", "cyan"],
  mixed: ["+", "cyan"],
  gap: ["_", "yellow"],
  checkpoint: ["C", "magenta"],
  damage: ["X", "red"],
};
const PAGE_GLYPHS: Record<PageType, Glyph> = {
  header: ["H", "magenta"],
  branch: ["B", "cyan"],
  leaf: ["L", "green"],
  overflow: ["O", "blue"],
  free: [".", "dim"],
  damaged: ["X", "red"],
};
const SLICES = 32;
const PAGE_COLUMNS = 64;
const MOST_PAGE_ROWS = 16;
const HALF_FULL = 50;

function draw([character, colour]: Glyph): string {
  return paint(colour, character);
}

/** A row for each segment, and one for each stretch of missing segments. */
function segmentRows(
  { segments, problems }: MapInspection,
): { cells: Cell[]; slices: SliceKind[] }[] {
  const present = segments.map(({ sequence, firstLsn, lastLsn, bytes, slices }) => {
    const lsns = lastLsn < firstLsn ? "no LSN" : `LSN ${firstLsn}-${lastLsn}`;
    return { firstLsn, slices, cells: [sequence, lsns, { text: formatSize(bytes), right: true }] };
  });
  const missing = problems.flatMap(({ kind, firstLsn, lastLsn }) => {
    if (kind !== "missing-segment" || firstLsn === undefined) return [];
    const cells = ["", `LSN ${firstLsn}-${lastLsn ?? ""}`, { text: "missing", right: true }];
    return { firstLsn, cells, slices: Array<SliceKind>(SLICES).fill("damage") };
  });
  return [...present, ...missing].sort((a, b) => a.firstLsn - b.firstLsn);
}

function printSegments(map: MapInspection): void {
  const checkpoint = map.checkpointLsn ? `, checkpoint at LSN ${map.checkpointLsn}` : "";
  stdout.write(
    `${paint("bold", "Log")}: ${counted(map.segments.length, "segment")}${checkpoint}\n`,
  );
  const meanings = { entries: "entries", records: "table records", mixed: "both", gap: "gap" };
  printSliceRows(segmentRows(map), { ...meanings, checkpoint: "checkpoint", damage: "damage" });
}

/** A bar for each file, and a legend of the kinds that `meanings` names. */
export function printSliceRows(
  rows: { cells: Cell[]; slices: SliceKind[] }[],
  meanings: Partial<Record<SliceKind, string>>,
): void {
  const labels = formatTable(rows.map(({ cells }) => cells), "  ").split("\n");
  rows.forEach(({ slices }, index) => {
    stdout.write(
      `${labels[index]}  [${slices.map((kind) => draw(SLICE_GLYPHS[kind])).join("")}]\n`,
    );
  });
  const legend = Object.entries(meanings).map(([kind, meaning]) =>
    `${draw(SLICE_GLYPHS[kind as SliceKind])} ${meaning}`
  );
  stdout.write(`\n  ${legend.join("   ")}\n`);
}

function totalsOf({ types, fills }: PageMap, start = 0, end = types.length) {
  const totals = new Map(
    Object.keys(PAGE_GLYPHS).map((type) => [type, { type: type as PageType, pages: 0, fill: 0 }]),
  );
  for (let id = start; id < Math.min(end, types.length); id++) {
    const total = totals.get(types[id])!;
    total.pages++;
    total.fill += fills[id];
  }
  return [...totals.values()].filter(({ pages }) => pages > 0)
    .map(({ type, pages, fill }) => ({ type, pages, fill: Math.round(fill / pages) }));
}

/** Damage wins a cell of several pages; otherwise the commonest type does. */
function pageCell(map: PageMap, start: number, count: number): string {
  const totals = totalsOf(map, start, start + count);
  const { type, fill } = totals.find((total) => total.type === "damaged") ??
    totals.reduce((best, total) => total.pages > best.pages ? total : best);
  const [character, colour] = PAGE_GLYPHS[type];
  const isSparse = fill < HALF_FULL && type !== "header" && type !== "damaged";
  return paint(colour, isSparse ? character.toLowerCase() : character);
}

function printPages(map: PageMap): void {
  const count = map.types.length;
  const each = Math.max(1, Math.ceil(count / (PAGE_COLUMNS * MOST_PAGE_ROWS)));
  const scale = each > 1 ? `, ${grouped(each)} to a character` : "";
  stdout.write(`${paint("bold", "Pages")}: ${grouped(count)} in ${basename(map.file)}${scale}\n`);
  for (let row = 0; row < count; row += PAGE_COLUMNS * each) {
    let line = `  ${paint("dim", String(row).padStart(String(count).length))}  `;
    const end = Math.min(count, row + PAGE_COLUMNS * each);
    for (let id = row; id < end; id += each) line += pageCell(map, id, each);
    stdout.write(`${line}\n`);
  }
  const rows = totalsOf(map).map(({ type, pages, fill }): Cell[] => [
    { text: PAGE_GLYPHS[type][0], colour: PAGE_GLYPHS[type][1] },
    type,
    { text: grouped(pages), right: true },
    ["branch", "leaf", "overflow"].includes(type) ? `${fill}% full` : "",
  ]);
  stdout.write(`\n${formatTable(rows, "  ")}  Lower case is less than half full.\n`);
}

function mapJson({ segments, pages, checkpointLsn, problems, warnings }: MapInspection): object {
  return {
    checkpoint_lsn: checkpointLsn ?? null,
    segments: segments.map(({ file, firstLsn, lastLsn, bytes, holdsCheckpoint, damaged }) => (
      { file, first_lsn: firstLsn, last_lsn: lastLsn, bytes, checkpoint: holdsCheckpoint, damaged }
    )),
    pages: (pages?.types ?? []).map((type, page) => (
      { page, type, fill: pages!.fills[page] / 100 }
    )),
    problems: problems.map(problemJson),
    warnings: warnings.map(problemJson),
  };
}

export async function showMap(path: string, options: ViewOptions): Promise<void> {
  const progress = new Progress("Reading");
  const map = await inspectMap(path, {
    ...options,
    onProgress: (done, total) => progress.update(done, total),
  });
  progress.done();
  const { kind, pages, problems, warnings } = map;
  if (options.json) printJson(mapJson(map));
  else {
    if (kind !== "pages") printSegments(map);
    if (kind === "store") stdout.write("\n");
    if (pages) printPages(pages);
    if (problems.length + warnings.length > 0) stdout.write("\n");
    printFindings(map);
    if (!map.contentRead) stdout.write(`\n${NO_KEY}\n`);
  }
  if (problems.length > 0) throw damageFound(map);
}
