// Colour for stdout. Escape stored text first, then colour it.
import { isTerminal, STDOUT } from "./descriptor.ts";

const CODES = { bold: 1, dim: 2, red: 31, green: 32, yellow: 33, blue: 34, magenta: 35, cyan: 36 };

export type Colour = keyof typeof CODES;

export function usesColour(): boolean {
  return isTerminal(STDOUT) && !process.env.NO_COLOR && process.env.TERM !== "dumb";
}

/** `text` in a colour, or unchanged off a terminal and under `NO_COLOR`. */
export function paint(colour: Colour, text: string): string {
  return usesColour() ? `\x1b[${CODES[colour]}m${text}\x1b[0m` : text;
}
