// The text of `--help`.
import { paint } from "../terminal/colour.ts";
import { STDOUT, terminalColumns } from "../terminal/descriptor.ts";
import type { Command, Flag } from "./command.ts";
import type { Section } from "../index.ts";
import { FIRST_EXAMPLES, TAGLINE } from "./about.ts";
import { HELP_FLAG, synopsis } from "./grammar.ts";

const WIDEST = 100;
const NARROWEST_TEXT = 24;

function wrap(paragraph: string, indent: number): string {
  const room = Math.max(Math.min(terminalColumns(STDOUT), WIDEST) - indent, NARROWEST_TEXT);
  const lines: string[] = [];
  for (const word of paragraph.split(/\s+/)) {
    if (lines.length > 0 && lines.at(-1)!.length + word.length < room) {
      lines[lines.length - 1] += ` ${word}`;
    } else lines.push(word);
  }
  return lines.join(`\n${" ".repeat(indent)}`);
}

function widest(terms: string[]): number {
  return Math.max(...terms.map((term) => term.length));
}

function list(title: string, rows: string[][], width = widest(rows.map(([term]) => term))): string {
  const lines = rows.map(([term, text]) => `  ${term.padEnd(width)}  ${wrap(text, width + 4)}`);
  return [paint("bold", `${title}:`), ...lines].join("\n");
}

function usage(line: string): string {
  return `${paint("bold", "Usage:")} walctl ${line}`;
}

function examples(lines: string[]): string {
  return `${paint("bold", "Examples:")}\n${lines.join("\n").replace(/^/gm, "  ")}`;
}

function page(...blocks: string[]): string {
  return `${blocks.join("\n\n")}\n`;
}

/** The summary as a sentence, and then the description. */
export function paragraphsOf({ summary, description }: Command): string[] {
  const sentence = summary[0].toUpperCase() + summary.slice(1).replace(/\.?$/, ".");
  return [sentence, ...description?.trim().split(/\n\s*\n/) ?? []];
}

/** A flag as it is typed, and what it does. */
export function describeFlag({ flags, help, choices }: Flag): [string, string] {
  const unnamed = !flags.includes("|") && choices?.some((choice) => !help.includes(choice));
  return [flags.replace(/[<>]/g, ""), unnamed ? `${help}; one of ${choices!.join(", ")}` : help];
}

export function commandHelp(command: Command): string {
  return page(
    usage(synopsis(command)),
    ...paragraphsOf(command).map((paragraph) => wrap(paragraph, 0)),
    list("Flags", [...command.flags, HELP_FLAG].map(describeFlag)),
    examples(command.examples),
  );
}

function summaries(commands: Command[]): string[][] {
  return commands.map(({ name, summary }) => [name, summary]);
}

export function groupHelp(group: string, commands: Command[]): string {
  return page(
    usage(`${group} COMMAND ...`),
    list("Commands", summaries(commands)),
    examples(commands[0].examples),
    `Run \`walctl ${group} COMMAND --help\` for a command's flags and examples.`,
  );
}

export function programHelp(sections: Section[]): string {
  const width = widest(sections.flatMap(({ commands }) => commands.map(({ name }) => name)));
  return page(
    `walctl: ${TAGLINE}`,
    usage("COMMAND ...  |  walctl --version"),
    ...sections.map(({ title, commands }) => list(title, summaries(commands), width)),
    examples(FIRST_EXAMPLES),
    "Run `walctl COMMAND --help` for a command's flags and examples.",
  );
}
