import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { keyOf, shapeOf } from "../../../commands/cli/grammar.ts";
import { parse } from "../../../commands/cli/parse.ts";
import { checkWords } from "../../../commands/cli/usage.ts";
import type { Command } from "../../../commands/cli/command.ts";
import { loadAllCommands } from "../../../commands/index.ts";

function define(operands: string, ...flags: string[]): Command {
  return {
    name: "try",
    operands,
    summary: "",
    binary: ["DATA"],
    flags: flags.map((flags) => ({
      flags,
      help: "",
      choices: /--kind|--maybe/.test(flags) ? ["a"] : undefined,
    })),
    examples: [],
    run: async () => {},
  };
}

const many = define(
  "<STORE> [DATA...]",
  "-0, --null",
  "-f, --follow",
  "--key-file <F>",
  "--kind <K>",
);
const few = define(
  "<STORE> [VALUE]",
  "-f, --follow",
  "-n, --limit <N>",
  "--maybe [a]",
  "--kind <K>",
);

test("flags may come anywhere, joined, or with an equals sign", () => {
  assert.deepEqual(parse(many, ["-f0", "s", "--key-file=a=b", "x", "--kind", "a", "-", ""]), {
    operands: ["s", "x", "-", ""],
    flags: { follow: true, null: true, keyFile: "a=b", kind: "a" },
  });
  assert.deepEqual(parse(few, ["s", "-fn5"])?.flags, { follow: true, limit: "5" });
  assert.deepEqual(parse(few, ["s", "--limit="])?.flags, { limit: "" });
});

test("an optional value is taken only if it is one of the choices", () => {
  assert.deepEqual(parse(few, ["--maybe", "s"]), { operands: ["s"], flags: { maybe: true } });
  assert.deepEqual(parse(few, ["--maybe", "a", "s"]), { operands: ["s"], flags: { maybe: "a" } });
  assert.equal(parse(few, ["s", "--maybe=b"]), undefined);
});

test("a double dash ends the flags", () => {
  const operands = ["s", "--help", "--", "-f"];
  assert.deepEqual(parse(many, ["--", ...operands]), { operands, flags: {} });
  assert.equal(parse(many, ["-f-", "s"]), undefined, "commander would read this as -f --");
});

test("a negative number is an operand, unless it could be a flag", () => {
  assert.deepEqual(parse(few, ["s", "-5.5"])?.operands, ["s", "-5.5"]);
  assert.equal(parse(many, ["s", "-5"]), undefined);
});

test("a flag with two different values is refused", () => {
  assert.throws(() => parse(few, ["s", "-n", "1", "--limit", "2"]), /--limit was given twice/);
  assert.deepEqual(parse(few, ["s", "-n", "1", "--limit", "1"])?.flags, { limit: "1" });
});

test("only data may be other than UTF-8", () => {
  assert.deepEqual(parse(many, ["s", "a", "\udcff"])?.operands, ["s", "a", "\udcff"]);
  assert.throws(() => parse(many, ["s\udcff"]), /STORE must be valid UTF-8/);
  assert.throws(() => parse(many, ["s", "--key-file", "\udcff"]), /--key-file must be valid UTF-8/);
});

test("the parser accepts exactly the lines in which commander finds no mistake", () => {
  const word = fc.constantFrom(
    ...("s a b - -- -f -0 -f0 -fx -n -n1 -fn -5 -.5 -1e3 -h --help --follow --follow=1 --fol " +
      "--kind --kind=a --kind=b --kind= --key-file --limit --limit=1 --maybe --maybe=b --= --- -=")
      .split(" "),
    "",
  );
  const agree = (command: Command, words: string[]) => {
    let accepted;
    try {
      accepted = parse(command, words) !== undefined;
    } catch (error) {
      return assert.match(String(error), /given twice/);
    }
    assert.equal(accepted, checkWords(command, words) === undefined);
  };
  const lines = fc.property(fc.constantFrom(many, few), fc.array(word, { maxLength: 5 }), agree);
  fc.assert(lines, { seed: 1, numRuns: 4000 });
});

test("every command has well-formed operands, distinct flags and an example of itself", async () => {
  for (const { name, operands, flags, examples, binary = [] } of await loadAllCommands()) {
    assert.match(operands, /^(<[^ <>]+>(\.\.\.)? ?)*(\[[^ [\]]+\] ?)*$/, name);
    for (const flag of flags) {
      assert.match(flag.flags, /^(-\w|(-\w, )?--[a-z-]+)( <\S+>| \[\S+\])?$/, name);
    }
    const keys = flags.map((flag) => keyOf(shapeOf(flag)));
    assert.deepEqual(keys, [...new Set(keys)], name);
    assert.ok(examples.some((line) => line.includes(`walctl ${name}`)), name);
    const notation = operands + flags.map(({ flags }) => flags).join();
    for (const term of binary) assert.ok(notation.includes(term), `${name} ${term}`);
  }
});
