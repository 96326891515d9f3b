// Answers a line that does not run a command: it asks for help, or it has a mistake.
// The only file that imports commander, which finds the mistake and the nearest spelling.
import { Command as Program, CommanderError, Option } from "commander";
import { WalError } from "../../src/errors.ts";
import { say, stdout } from "../../src/terminal/output.ts";
import type { Command } from "../command.ts";
import { loadCommands, loadSections } from "../index.ts";
import { VERSION } from "./about.ts";
import { operandsOf, synopsis } from "./grammar.ts";
import { commandHelp, groupHelp, programHelp } from "./help.ts";

const BAD_USAGE = 2;

function newProgram(): Program {
  return new Program("walctl").exitOverride().helpCommand(false)
    .configureOutput({ writeOut() {}, writeErr() {} });
}

/** What commander objects to in `words`, if anything. */
function objection(program: Program, words: string[]): CommanderError | undefined {
  try {
    program.parse(words, { from: "user" });
  } catch (error) {
    if (error instanceof CommanderError) return error;
    throw error;
  }
}

function mistake(problem: string, helpFor: string): WalError {
  const clause = problem.replace(/^error: /, "").replace(/\n\(Did/, " (did").replace(/\.$/, "")
    .replace(/^(unknown )?option/, "$1flag").replace(". Allowed choices are", ": the choices are");
  return new WalError("invalid", `${clause}; see \`${`walctl ${helpFor}`.trim()} --help\``);
}

/** Commander's verdict on the words after a command's name. */
export function checkWords(command: Command, words: string[]): CommanderError | undefined {
  const program = newProgram();
  for (const { name, required, repeated } of operandsOf(command)) {
    const term = repeated ? `${name}...` : name;
    program.argument(required ? `<${term}>` : `[${term}]`);
  }
  for (const { flags, choices } of command.flags) {
    program.addOption(choices ? new Option(flags).choices(choices) : new Option(flags));
  }
  return objection(program, words);
}

function explainCommand(command: Command, words: string[]): void {
  const { code, message = "the arguments are not understood" } = checkWords(command, words) ?? {};
  const usage = `usage: walctl ${synopsis(command)}`;
  if (code === "commander.helpDisplayed") return stdout.write(commandHelp(command));
  if (code === "commander.excessArguments") {
    throw mistake(`too many operands (${usage})`, command.name);
  }
  if (code === "commander.missingArgument") {
    throw mistake(`${/'(.*)'/.exec(message)![1]} is missing (${usage})`, command.name);
  }
  const isData = code === "commander.unknownOption" && command.binary && !message.includes("\n(");
  throw mistake(
    isData ? `${message} (put -- before data that starts with -)` : message,
    command.name,
  );
}

/** `word` should have been one of `names`, the commands of `group` or of the whole program. */
function explainChoice(group: string, names: string[], word: string, help: string): number | void {
  if (word === "--help" || word === "-h" || word === "help") return stdout.write(help);
  if (word === undefined) {
    say(help.trimEnd());
    return BAD_USAGE;
  }
  if (word.startsWith("-")) throw mistake(`a command must come before '${word}'`, group);
  const program = newProgram();
  for (const name of new Set(names)) program.command(name);
  throw mistake(objection(program, [word])?.message ?? `unknown command '${word}'`, group);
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
  const member = commands.find(({ name }) => name === `${first} ${rest[0]}`);
  if (member) return explainCommand(member, rest.slice(1));
  const names = commands.map(({ name }) => name.split(" ")[1]);
  return explainChoice(first, names, rest[0], groupHelp(first, commands));
}
