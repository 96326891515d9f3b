// Problems and warnings as verify, inspect and repair show them.
import { type Inspected, type Problem, WalError } from "../../src/mod.ts";
import { counted, shellPath } from "../../src/text.ts";
import { type Colour, paint } from "../terminal/colour.ts";
import { STDOUT, terminalColumns } from "../terminal/descriptor.ts";
import { escapeControls } from "../terminal/escape.ts";
import { withFlags } from "../terminal/flag_names.ts";
import { stdout } from "../terminal/output.ts";

const LABEL_COLUMNS = 9;
const LEAST_WRAPPED_COLUMNS = 30;
/** More than this would push the verdict's context off the screen. */
export const MOST_SHOWN = 20;

export const NO_KEY = "Content was not authenticated: without the key, only checksums and " +
  "structure can be checked.";

export function problemJson(
  { kind, file, offset, firstLsn, lastLsn, page, message }: Problem,
): object {
  return {
    kind,
    file,
    offset: offset ?? null,
    first_lsn: firstLsn,
    last_lsn: lastLsn,
    page,
    message: withFlags(message),
  };
}

/** In a pipe a finding stays on one line, for `grep`. A long path is never broken. */
function wrapped(text: string): string {
  const room = stdout.isTerminal ? terminalColumns(STDOUT) - LABEL_COLUMNS - 1 : 0;
  if (room < LEAST_WRAPPED_COLUMNS) return text;
  const lines = text.match(new RegExp(`\\S.{0,${room - 1}}(?= |$)|\\S+`, "g")) ?? [];
  return lines.join(`\n${" ".repeat(LABEL_COLUMNS)}`);
}

export function printLabelled(label: string, colour: Colour, text: string): void {
  stdout.write(
    `${paint(colour, label.padEnd(LABEL_COLUMNS))}${wrapped(escapeControls(withFlags(text)))}\n`,
  );
}

/** The first few of `texts` under one label, and how many more there are. */
export function printSome(label: string, colour: Colour, texts: string[], unlisted = 0): void {
  for (const text of texts.slice(0, MOST_SHOWN)) printLabelled(label, colour, text);
  const more = Math.max(0, texts.length - MOST_SHOWN) + unlisted;
  if (more > 0) printLabelled("", colour, `and ${counted(more, "more", "more")}; see --json`);
}

export function printFindings(
  { problems, warnings, unlisted }: { problems: Problem[]; warnings: Problem[]; unlisted?: number },
): void {
  printSome("damage", "red", problems.map(({ message }) => message), unlisted);
  printSome("warning", "yellow", warnings.map(({ message }) => message));
}

/** The error that ends a command which has shown damage. */
export function damageFound({ kind, path }: Pick<Inspected, "kind" | "path">): WalError {
  const advice = kind === "archive"
    ? `run \`walctl checkpoint STORE ${
      path.includes("://") ? "--archive-command CMD" : `--archive-dir ${shellPath(path)}`
    } --recheck\` while the store still has those segments, or use another copy`
    : `\`walctl repair ${shellPath(path)} --dry-run\` shows what a repair would do; add ` +
      "--from if you have a backup or a copy";
  return new WalError("damaged", `${path} is damaged; ${advice}`, { file: path });
}
