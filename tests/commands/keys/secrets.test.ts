// Passphrase prompts, in a real terminal.
import assert from "node:assert/strict";
import { realDisk } from "../../../src/io/real/real_disk.ts";
import {
  succeed,
  tempDirectory,
  Terminal,
  terminalTest,
  waitFor,
  walctl,
} from "../../support/cli.ts";
import { filesOf } from "../../support/marked_store.ts";

/** Runs a line on a cleared screen, and gives each answer when its question shows. */
async function converse(terminal: Terminal, line: string, ...turns: [string, string][]) {
  await terminal.run("clear");
  const ended = terminal.run(line);
  for (const [question, answer] of turns) {
    await waitFor(
      () => `${question} in:\n${terminal.screen()}`,
      () => terminal.screen().includes(`◆  ${question}\n`),
    );
    if (answer === "C-c" || answer === "y") terminal.press(answer);
    else terminal.enter(answer);
  }
  return await ended;
}

const twice = (first: string, second = first): [string, string][] => [
  ["New passphrase", first],
  ["New passphrase, again", second],
];

terminalTest(
  "a terminal asks for a passphrase, twice for a new one, and never shows it",
  async () => {
    const cwd = tempDirectory();
    succeed(["append", "s", "the entry"], { cwd });
    const terminal = new Terminal({ cwd });
    const steps: [string, RegExp, ...[string, string][]][] = [
      ["walctl encrypt s", /Encrypted s/, ...twice("first sécret")],
      ["echo piped | walctl append s", /^2$/m, ["Passphrase", "first sécret"]],
      [
        "walctl rekey s",
        /Changed the key/,
        ["Passphrase", "first sécret"],
        ...twice("next sécret"),
      ],
      [
        "walctl decrypt s",
        /Decrypted s/,
        ["Passphrase", "next sécret"],
        ["Write all of s to disk in plaintext?", "y"],
      ],
    ];
    for (const [line, outcome, ...turns] of steps) {
      const { code, screen } = await converse(terminal, line, ...turns);
      assert.equal(code, 0, screen);
      assert.match(screen, outcome);
      assert.doesNotMatch(screen, /sécret/);
    }
    assert.equal(succeed(["replay", "s"], { cwd }), "the entry\npiped\n");
  },
);

terminalTest(
  "a mistyped, wrong or cancelled passphrase is exit 5, and changes nothing",
  async () => {
    const cwd = tempDirectory();
    succeed(["append", "plain", "x"], { cwd });
    succeed(["append", "sealed", "x"], { cwd, env: { WALCTL_PASSPHRASE: "right" } });
    const before = filesOf(realDisk, cwd);
    const terminal = new Terminal({ cwd });
    const steps: [string, RegExp, ...[string, string][]][] = [
      ["walctl encrypt plain", /two passphrases differ/, ...twice("one", "two")],
      ["walctl encrypt plain", /nothing was changed/, ["New passphrase", "C-c"]],
      ["walctl rekey sealed", /wrong passphrase/, ["Passphrase", "wrong"]],
    ];
    for (const [line, outcome, ...turns] of steps) {
      const { code, screen } = await converse(terminal, line, ...turns);
      assert.equal(code, 5, screen);
      assert.match(screen, outcome);
    }
    for (const line of ["encrypt plain", "replay sealed"]) {
      const { code, stderr } = walctl(line.split(" "), { cwd });
      assert.deepEqual([code, /--passphrase-file/.test(stderr)], [5, true], "off a terminal");
    }
    assert.deepEqual(filesOf(realDisk, cwd), before);
  },
);
