// Answers a line that does not run a command: it asks for help, or it has a mistake.
// The only file that imports commander, which finds the mistake and the nearest spelling.
import { Command as Program, CommanderError, Option } from "commander";
import { WalError } from "../../src/mod.ts";
import { say, stdout } from "../terminal/output.ts";
import type { Command } from "./command.ts";
import { loadCommands, loadSections } from "../index.ts";
import { VERSION } from "./about.ts";
import { operandsOf, shapeOf, synopsis } from "./grammar.ts";
import { commandHelp, groupHelp, programHelp } from "./help.ts";

const BAD_USAGE = 2;

/** What people type because another tool taught them to, and what does that here. */
const HINTS: Record<string, string> = {
  "tail": "replay STORE -n 10 -f",
  "head": "replay STORE --limit 10",
  "cat": "replay STORE",
  "grep": "replay STORE --grep REGEX",
  "ls": "inspect STORE",
  "status": "inspect STORE",
  "info": "inspect STORE",
  "get": "kv get STORE TABLE KEY",
  "put": "kv put STORE TABLE KEY VALUE",
  "set": "kv put STORE TABLE KEY VALUE",
  "del": "kv delete STORE TABLE KEY",
  "incr": "kv incr STORE TABLE KEY",
  "init": "create STORE",
  "fsck": "verify STORE",
  "check": "verify STORE",
  "kv set": "kv put STORE TABLE KEY VALUE",
  "kv del": "kv delete STORE TABLE KEY",
  "kv rm": "kv delete STORE TABLE KEY",
  "kv ls": "kv list STORE",
  "kv keys": "kv scan STORE TABLE",
  "cursor ls": "cursor list STORE",
  "job ls": "job list STORE CURSOR",
};

function newProgram(): Program {
  return new Program("walctl").exitOverride().helpCommand(false)
    .configureOutput({ writeOut() {}, writeErr() {} });
}

/** The mistake that commander finds in `words`, if any. */
function parseError(program: Program, words: string[]): CommanderError | undefined {
  try {
    program.parse(words, { from: "user" });
  } catch (error) {
    if (error instanceof CommanderError) return error;
    throw error;
  }
}

function mistake(problem: string, helpFor: string): WalError {
  return new WalError("invalid", `${problem}; see \`${`walctl ${helpFor}`.trim()} --help\``);
}

function asClause({ message }: CommanderError): string {
  return message.replace(/^error: /, "").replace(/\n\(Did/, " (did");
}

/** Commander's verdict on the words after a command's name. */
export function checkWords(command: Command, words: string[]): CommanderError | undefined {
  const program = newProgram();
  for (const { name, required, repeated } of operandsOf(command)) {
    const term = repeated ? `${name}...` : name;
    program.argument(required ? `<${term}>` : `[${term}]`);
  }
  for (const flag of command.flags) {
    const { flags, choices } = flag;
    program.addOption(choices ? new Option(flags).choices(choices) : new Option(flags));
    const { long, isOptional } = shapeOf(flag);
    if (!isOptional || !choices) continue;
    // Commander would take any word after such a flag for its value.
    words = words.map((word, at) =>
      word === long && !choices.includes(words[at + 1]) ? `${long}=${choices[0]}` : word
    );
  }
  return parseError(program, words);
}

/** Commander's error in our words. It quotes the flag or operand first, and a value second. */
function describe(command: Command, error: CommanderError): string {
  const [, subject = "", value] = /'(.*?)'(?: argument '(.*)' is invalid)?/s.exec(error.message) ??
    [];
  const name = /--[^ =]+/.exec(subject)?.[0] ?? subject;
  const flag = command.flags.find((flag) => shapeOf(flag).long === name);
  switch (error.code) {
    case "commander.excessArguments":
      return `too many operands (usage: walctl ${synopsis(command)})`;
    case "commander.missingArgument":
      return `${subject} is missing (usage: walctl ${synopsis(command)})`;
    case "commander.optionMissingArgument":
      return `${name} needs a value`;
    case "commander.invalidArgument":
      return `${name} must be ${flag?.choices?.join(" or ")}, not "${value}"`;
  }
  if (flag) return `${name} takes no value`;
  // The value is left out, since the flag may be a guess such as --password.
  const clause = asClause(error).replace("unknown option", "unknown flag")
    .replace(/('--[^=']*)=.*'/s, "$1'");
  const mayBeData = command.binary && !clause.includes("(did you mean");
  return mayBeData ? `${clause} (put -- before data that starts with -)` : clause;
}

function explainCommand(command: Command, words: string[]): void {
  const error = checkWords(command, words);
  if (error?.code === "commander.helpDisplayed") return stdout.write(commandHelp(command));
  throw mistake(error ? describe(command, error) : "the flags are not understood", command.name);
}

/** `word` should have been one of `names`, the commands of `group` or of the whole program. */
function explainChoice(group: string, names: string[], word: string, help: string): number | void {
  if (word === "--help" || word === "-h" || word === "help") return stdout.write(help);
  if (word === undefined) {
    say(process.getBuiltinModule("node:util").stripVTControlCharacters(help).trimEnd());
    return BAD_USAGE;
  }
  if (word.startsWith("-")) {
    throw mistake(`a command must come before '${word.split("=")[0]}'`, group);
  }
  const line = `${group} ${word}`.trim();
  if (Object.hasOwn(HINTS, line)) {
    throw new WalError(
      "invalid",
      `unknown command '${line}'; you may want \`walctl ${HINTS[line]}\``,
    );
  }
  const program = newProgram();
  for (const name of new Set(names)) program.command(name);
  throw mistake(asClause(parseError(program, [word])!), group);
}

export async function explain(words: string[]): Promise<number | void> {
  const [first, ...rest] = words;
  if (first === "--version" || first === "-V") return stdout.write(`walctl ${VERSION}\n`);
  if (first === "help" && rest.length > 0) return await explain([...rest, "--help"]);
  const commands = await loadCommands(first);
  if (commands.length === 0) {
    const sections = await loadSections();
    const names = sections.flatMap(({ commands }) =>
      commands.map(({ name }) => name.split(" ")[0])
    );
    return explainChoice("", names, first, programHelp(sections));
  }
  if (commands[0].name === first) return explainCommand(commands[0], rest);
  if (rest[0] === "help" && rest.length > 1) return await explain([first, rest[1], "--help"]);
  const member = commands.find(({ name }) => name === `${first} ${rest[0]}`);
  if (member) return explainCommand(member, rest.slice(1));
  const names = commands.map(({ name }) => name.split(" ")[1]);
  return explainChoice(first, names, rest[0], groupHelp(first, commands));
}
