// Parses a well-formed command line. Anything else is left for `usage.ts` to explain, because that
// loads commander, which takes as long as a whole one-shot command.
import { WalError } from "../../src/mod.ts";
import type { Command, Flag, Flags } from "./command.ts";
import { type FlagShape, keyOf, operandsOf, shapeOf } from "./grammar.ts";

export interface Invocation {
  operands: string[];
  flags: Flags;
}

type KnownFlag = FlagShape & Flag;

function findFlag(command: Command, name: string): KnownFlag | undefined {
  for (const flag of command.flags) {
    if (!flag.flags.includes(name)) continue;
    const shape = shapeOf(flag);
    if (shape.long === name || shape.short === name) return { ...shape, ...flag };
  }
}

/** A negative number is an operand, unless the command has a flag such as `-0`. */
function isOperand(command: Command, word: string): boolean {
  if (word[0] !== "-" || word === "-") return true;
  return word[1] !== "-" && /^-(\d+|\d*\.\d+)(e[+-]?\d+)?$/.test(word) &&
    !command.flags.some((flag) => /^-\d/.test(flag.flags));
}

/** `name` is an operand's name or a flag. Only data may be other than UTF-8, since only it is kept. */
function checkText(command: Command, name: string, text: string): void {
  if (text.isWellFormed() || command.binary?.includes(name)) return;
  throw new WalError("invalid", `${name} must be valid UTF-8, and "${text}" is not`);
}

/** Takes the flag at the front of `words`, with its value. False if it is not well formed. */
function takeFlag(command: Command, words: string[], flags: Flags): boolean {
  const word = words.shift()!;
  const isLong = word[1] === "-";
  const nameEnd = !isLong ? 2 : word.includes("=") ? word.indexOf("=") : word.length;
  const flag = findFlag(command, word.slice(0, nameEnd));
  if (!flag) return false;
  const attached = nameEnd < word.length ? word.slice(isLong ? nameEnd + 1 : nameEnd) : undefined;
  const key = keyOf(flag);
  const standsAlone = flag.isOptional && attached === undefined &&
    !flag.choices?.includes(words[0]);
  if (!flag.value || standsAlone) {
    flags[key] = true;
    if (attached === undefined) return true;
    // In `-f0`, the rest is more flags.
    words.unshift(`-${attached}`);
    return !isLong && attached[0] !== "-";
  }
  const value = attached ?? words.shift();
  if (value === undefined || (flag.choices && !flag.choices.includes(value))) return false;
  const name = flag.long ?? flag.short!;
  checkText(command, name, value);
  if (flag.repeats && key in flags) {
    flags[key] += `\0${value}`;
    return true;
  }
  // Letting the last one win would make `--topic a --topic b` skip a topic in silence.
  if ((flags[key] ??= value) === value) return true;
  throw new WalError("invalid", `${name} was given twice, and it takes one value`);
}

function operandsFit(command: Command, operands: string[]): boolean {
  const expected = operandsOf(command);
  if (expected[operands.length]?.required) return false;
  if (operands.length > expected.length && !expected.at(-1)?.repeated) return false;
  operands.forEach((text, at) => checkText(command, (expected[at] ?? expected.at(-1)).name, text));
  return true;
}

/** `words` follow the command's name. Gives nothing for a request for help or a mistake. */
export function parse(command: Command, words: readonly string[]): Invocation | undefined {
  const rest = [...words];
  let operands: string[] = [];
  const flags: Flags = {};
  while (rest.length > 0) {
    if (rest[0] === "--") {
      operands = operands.concat(rest.splice(0).slice(1));
    } else if (isOperand(command, rest[0])) {
      operands.push(rest.shift()!);
    } else if (!takeFlag(command, rest, flags)) {
      return undefined;
    }
  }
  return operandsFit(command, operands) ? { operands, flags } : undefined;
}
