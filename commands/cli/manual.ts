// The man page and the command reference, written from the command definitions.
// `npm run docs` runs this file to bring both up to date.
import type { Command } from "./command.ts";
import { loadSections, type Section } from "../index.ts";
import { ENVIRONMENT, EXIT_CODES, FIRST_EXAMPLES, NOTATION, TAGLINE, VERSION } from "./about.ts";
import { synopsis } from "./grammar.ts";
import { describeFlag, paragraphsOf } from "./help.ts";

const CONVENTIONS = [
  "Data goes to stdout; messages, progress and prompts go to stderr. Progress, colour and prompts " +
  "appear only on a terminal. There, control characters in stored data are escaped; in a pipe, " +
  "bytes are exact. A closed stdout ends a command quietly.",
  "Flags may come before or after operands, as `--flag value` or `--flag=value`. Data, keys and " +
  "values given as arguments may be any bytes; names and paths must be UTF-8.",
];

function oneLine(text: string): string {
  return text.replace(/\s+/g, " ");
}

function roff(text: string): string {
  return text.replaceAll("\\", "\\e").replace(/^\./gm, "\\&.").replaceAll("-", "\\-")
    .replaceAll("'", "\\(aq").replaceAll("~", "\\(ti").replaceAll("^", "\\(ha")
    .replace(
      /[^\n -~]/gu,
      (c) => `\\[u${c.codePointAt(0)!.toString(16).toUpperCase().padStart(4, "0")}]`,
    );
}

function roffProse(text: string): string {
  return roff(oneLine(text)).replace(/`([^`]+)`/g, "\\fB$1\\fR");
}

function roffList(rows: [string, string][]): string[] {
  return rows.map(([term, text]) => `.TP\n\\fB${roff(term)}\\fR\n${roffProse(text)}`);
}

function roffExample(lines: string[]): string {
  return `.PP\n.RS 4\n.EX\n${roff(lines.join("\n")).replaceAll("`", "\\(ga")}\n.EE\n.RE`;
}

function roffCommand(command: Command): string[] {
  return [
    `.SS walctl ${roff(synopsis(command))}`,
    paragraphsOf(command).map(roffProse).join("\n.PP\n"),
    ...roffList(command.flags.map(describeFlag)),
    roffExample(command.examples),
  ];
}

function manPage(sections: Section[]): string {
  return [
    '.\\" Written by `npm run docs` from the definitions in commands/.',
    ".nr HY 0",
    `.TH WALCTL 1 "" "walctl ${VERSION}" "User Commands"\n.nh\n.ad l`,
    `.SH NAME\nwalctl \\- ${TAGLINE}`,
    ".SH SYNOPSIS\n\\fBwalctl\\fR \\fICOMMAND\\fR [\\fIOPERAND\\fR...] [\\fIFLAG\\fR...]",
    `.SH DESCRIPTION\n${CONVENTIONS.map(roffProse).join("\n.PP\n")}`,
    roffExample(FIRST_EXAMPLES),
    ...roffList(NOTATION),
    ...sections.flatMap(({ title, commands }) => [
      `.SH ${title.toUpperCase()}`,
      ...commands.flatMap(roffCommand),
    ]),
    ".SH ENVIRONMENT",
    ...roffList(ENVIRONMENT),
    ".SH EXIT STATUS",
    ...roffList(EXIT_CODES),
  ].join("\n") + "\n";
}

/** Outside code spans, marks that Markdown would act on are escaped. */
function markdown(text: string): string {
  return oneLine(text).replace(/`[^`]*`|[\\*<~]|\b_/g, (found) => found[1] ? found : `\\${found}`);
}

function markdownTable(headings: string[], rows: string[][]): string {
  return [headings, headings.map(() => "---"), ...rows]
    .map((cells) => `| ${cells.map((cell) => cell.replaceAll("|", "\\|")).join(" | ")} |`).join(
      "\n",
    );
}

function markdownTerms(heading: string, rows: [string, string][]): string {
  const cells = rows.map(([term, text]) => [`\`${term}\``, markdown(text)]);
  return markdownTable([heading, "Meaning"], cells);
}

function markdownCommand(command: Command): string[] {
  return [
    `### ${command.name}`,
    `\`walctl ${synopsis(command)}\``,
    ...paragraphsOf(command).map(markdown),
    ...command.flags.length > 0 ? [markdownTerms("Flag", command.flags.map(describeFlag))] : [],
    ["```sh", ...command.examples, "```"].join("\n"),
  ];
}

function reference(sections: Section[]): string {
  const contents = sections.map(({ title, commands }) => [
    title,
    commands.map(({ name }) => `[${name}](#${name.replace(" ", "-")})`).join(", "),
  ]);
  return [
    "<!-- deno-fmt-ignore-file -->\n<!-- Written by `npm run docs` from the definitions in commands/. -->",
    "# Commands",
    markdownTable(["Subject", "Commands"], contents),
    "## Everywhere",
    ...CONVENTIONS,
    markdownTerms("Notation", NOTATION),
    markdownTerms("Variable", ENVIRONMENT),
    markdownTerms("Exit code", EXIT_CODES),
    ...sections.flatMap((
      { title, commands },
    ) => [`## ${title}`, ...commands.flatMap(markdownCommand)]),
  ].join("\n\n") + "\n";
}

/** The content of each generated file, by its path in the project. */
export async function manualFiles(): Promise<Record<string, string>> {
  const sections = await loadSections();
  return { "docs/walctl.1": manPage(sections), "docs/commands.md": reference(sections) };
}

if (import.meta.main) {
  const { writeFileSync } = process.getBuiltinModule("node:fs");
  for (const [path, content] of Object.entries(await manualFiles())) {
    writeFileSync(new URL(`../../${path}`, import.meta.url), content);
  }
}
