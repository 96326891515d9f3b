// Aligned columns for people to read.
import { type Colour, paint } from "./colour.ts";
import { escapeControls } from "./escape.ts";

/** Text is escaped and set left; a number is set right. */
export type Cell = string | number | { text: string; colour?: Colour; right?: boolean };

const GAP = "  ";
const NO_WIDTH = /[\p{Mn}\p{Me}\p{Cf}]/u;
const DOUBLE_WIDTH =
  /[\p{Emoji_Presentation}\u1100-\u115f\u2e80-\ua4cf\uac00-\ud7a3\uf900-\ufaff\ufe30-\ufe6f\uff00-\uff60\u{20000}-\u{3fffd}]/u;

/** The number of terminal columns that escaped text takes. */
export function displayWidth(text: string): number {
  if (/^[ -~]*$/.test(text)) return text.length;
  let width = 0;
  for (const character of text) {
    if (!NO_WIDTH.test(character)) width += DOUBLE_WIDTH.test(character) ? 2 : 1;
  }
  return width;
}

function prepare(cell: Cell): { text: string; width: number; right?: boolean } {
  const { text, colour, right } = typeof cell === "object"
    ? cell
    : { text: String(cell), colour: undefined, right: typeof cell === "number" };
  const shown = escapeControls(text);
  return { text: colour ? paint(colour, shown) : shown, width: displayWidth(shown), right };
}

/** A line for each row, each with its newline. A heading over numbers is set right with them. */
export function formatTable(rows: readonly (readonly Cell[])[], indent = ""): string {
  const cells = rows.map((row) => row.map(prepare));
  const widths: number[] = [];
  for (const row of cells) {
    row.forEach(({ width }, column) => widths[column] = Math.max(widths[column] ?? 0, width));
  }
  cells[0]?.forEach((heading, column) => {
    heading.right ||= cells.length > 1 && cells.slice(1).every((row) => row[column]?.right);
  });
  return cells.map((row) => {
    const padded = row.map(({ text, width, right }, column) => {
      const padding = " ".repeat(widths[column] - width);
      return right ? padding + text : text + padding;
    });
    return `${(indent + padded.join(GAP)).trimEnd()}\n`;
  }).join("");
}
