import assert from "node:assert/strict";
import { copyFileSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { VERSION } from "../../commands/cli/about.ts";
import { loadAllCommands } from "../../commands/index.ts";
import {
  ROOT,
  runProgram,
  shell,
  succeed,
  tempDirectory,
  tempStore,
  Terminal,
  terminalTest,
  test,
  WALCTL,
  walctl,
} from "../support/cli.ts";
import { checkIgnoresWorkingDirectory } from "../support/working_directory.ts";

test("--version names the package's version", () => {
  assert.equal(succeed(["--version"]), `walctl ${VERSION}\n`);
});

test("--help lists every command, and each has help with its flags and examples", async () => {
  const overview = succeed(["--help"]);
  for (const { name, flags, examples } of await loadAllCommands()) {
    assert.ok(overview.includes(`\n  ${name} `), name);
    const help = succeed([...name.split(" "), "--help"]);
    const terms = [
      ...flags.map(({ flags }) => flags.replace(/[<>]/g, "")),
      ...examples.join("\n").split("\n"),
    ];
    for (const term of terms) assert.ok(help.includes(term), `${name}: ${term}`);
  }
});

test("help is found however it is asked for, and runs nothing", () => {
  const cwd = tempDirectory();
  const help = succeed(["kv", "put", "--help"]);
  for (const line of ["help kv put", "kv help put", "kv put -h", "kv put s t k v --help"]) {
    assert.equal(succeed(line.split(" "), { cwd }), help, line);
  }
  assert.equal(succeed(["help"]), succeed(["-h"]));
  assert.match(succeed(["help", "kv"]), /kv scan/);
  assert.deepEqual(readdirSync(cwd), []);
});

test("without a command, help goes to stderr and the exit code is 2", () => {
  for (const args of [[], ["kv"]]) {
    const { code, stdout, stderr } = walctl(args);
    assert.deepEqual([code, stdout], [2, ""]);
    assert.match(stderr, /Usage: walctl/);
  }
});

terminalTest("on a terminal, help shows no escapes as text", async () => {
  const { screen } = await new Terminal().run("walctl kv; walctl kv --help");
  assert.equal(screen.match(/^Usage: walctl kv/gm)?.length, 2);
});

terminalTest("help is wrapped to a narrow terminal", async () => {
  const terminal = new Terminal({ columns: 60, rows: 100 });
  const { screen } = await terminal.run("walctl replay --help");
  const prose = screen.slice(screen.indexOf("\n\n"), screen.indexOf("Examples:"));
  assert.deepEqual(prose.split("\n").filter((line) => line.trimEnd().length > 60), []);
  assert.match(prose, /--reverse/);
});

test("a mistake gets one line that says what is wrong, exits 2 and makes nothing", () => {
  const cwd = tempDirectory();
  const mistakes: [string, RegExp][] = [
    ["apend s", /unknown command 'apend' \(did you mean append\?\)/],
    ["constructor", /unknown command/],
    ["kv gte s t k", /did you mean get\?.*walctl kv --help/],
    ["--json replay s", /a command must come before '--json'/],
    ["append", /STORE is missing/],
    ["append s --topik t", /unknown flag '--topik' \(did you mean --topic\?\)/],
    ["append s -x", /put -- before data/],
    ["append s --topic", /--topic needs a value/],
    ["append s --atomic=yes", /--atomic takes no value/],
    ["append s --topic a --topic b", /--topic was given twice/],
    ["kv get s t k extra", /too many operands/],
    ["export s --format xml", /--format must be .*waly.*, not "xml"/],
    ["replay s --\x1b[2J", /--\\x1b\[2J/],
  ];
  for (const [line, message] of mistakes) {
    const { code, stdout, stderr } = walctl(line.split(" "), { cwd });
    assert.deepEqual([code, stdout], [2, ""], line);
    assert.match(stderr, /^walctl: \P{Cc}+\n$/u);
    assert.match(stderr, message);
  }
  assert.deepEqual(readdirSync(cwd), []);
});

const FROM_SOURCE = `${"Bun" in globalThis ? "bun" : "deno run -A"} ${join(ROOT, "main.ts")}`;

for (const [name, program] of [["the binary", "walctl"], ["main.ts", FROM_SOURCE]]) {
  test(`${name} keeps the bytes of arguments, and refuses a path that is not UTF-8`, () => {
    const cwd = tempDirectory();
    const script =
      `${program} append s -- $'a\\xffb' '' $'\\xef\\xbf\\xbd' --help; ${program} replay s`;
    assert.equal(
      shell(script, { cwd }).bytes.toString("latin1"),
      "4\na\xffb\n\n\xef\xbf\xbd\n--help\n",
    );
    const { code, stderr } = shell(`${program} append $'caf\\xe9' x`, { cwd });
    assert.equal(code, 2);
    assert.match(stderr, /STORE must be valid UTF-8, and "caf\\xe9" is not/);
    assert.deepEqual(readdirSync(cwd), ["s"]);
  });

  test(`${name} ends quietly on a closed pipe, and exits 6 when stdout is full`, () => {
    const store = tempStore();
    const piped = shell(
      `seq 200000 | ${program} append ${store}; ${program} replay ${store} | head -1`,
    );
    assert.deepEqual([piped.code, piped.stdout, piped.stderr], [0, "200000\n1\n", ""]);
    const full = shell(`${program} replay ${store} --last 1 > /dev/full`);
    assert.equal(full.code, 6);
    assert.match(full.stderr, /^walctl: cannot write to standard output: no space left.*\n$/);
  });
}

test("with stdout and stderr closed, nothing meant for them lands in the store", () => {
  const store = tempStore();
  shell(
    `walctl append ${store} one --ack >&- 2>&- <&-; walctl append ${store} x --if-last 9 >&- 2>&-`,
  );
  assert.equal(succeed(["replay", store]), "one\n");
  succeed(["verify", store]);
});

test("the binary needs nothing beside it, and no environment", () => {
  const cwd = tempDirectory();
  copyFileSync(WALCTL, join(cwd, "walctl"));
  assert.equal(runProgram("env", ["-i", "./walctl", "append", "s", "x"], { cwd }).stdout, "1\n");
});

test("configuration files in the working directory have no effect", () => {
  checkIgnoresWorkingDirectory(WALCTL);
});
