import assert from "node:assert/strict";
import { join } from "node:path";
import { needing, ROOT, shell, Terminal, terminalTest, test } from "../../support/cli.ts";

const runtime = "Bun" in globalThis ? "bun" : "deno run -A";
const program = `${runtime} ${join(ROOT, "tests/commands/terminal/program.ts")}`;

needing("perl")("a slow, non-blocking pipe gets every byte in order", () => {
  const nonBlocking = "perl -MFcntl -e 'fcntl(STDOUT, F_SETFL, O_NONBLOCK) or die; exec @ARGV'";
  const slowReader =
    "perl -e 'while (sysread STDIN, $_, 20000) { print; select $x, $x, $x, 0.003 }'";
  const { code, stderr } = shell(
    `${nonBlocking} ${program} count | ${slowReader} | cmp - <(seq 200000)`,
  );
  assert.deepEqual([code, stderr], [0, ""]);
});

test("a closed pipe and a full disk are told apart", () => {
  assert.match(shell(`${program} count | head -1`).stderr, /^OutputClosed/);
  assert.match(shell(`${program} count > /dev/full`).stderr, /^WalError.*standard output.*ENOSPC/);
});

test("off a terminal there is no colour and no aside, and messages follow the data", () => {
  assert.equal(shell(`${program} speak 2>&1`).stdout, "data\nsaid \\x1b[2J\n");
});

terminalTest("a terminal gets asides, and colour unless NO_COLOR is set", async () => {
  const terminal = new Terminal();
  await terminal.run(`NO_COLOR=1 ${program} speak`);
  assert.ok(terminal.screen(true).includes("data\nsaid \\x1b[2J\naside\n"));
  assert.ok(!terminal.screen(true).includes("\x1b[31m"));
  await terminal.run(`${program} speak`);
  assert.ok(terminal.screen(true).includes("\x1b[31mdata"));
});

terminalTest(
  "progress shows on a terminal and leaves nothing behind; a pipe gets none",
  async () => {
    const terminal = new Terminal();
    const running = terminal.run(`${program} work`);
    await terminal.waitFor(/Working +\[#{12}-{12}\] 50% of 1000 B/);
    terminal.press("C-d");
    assert.doesNotMatch((await running).screen, /Working/);
    assert.equal(shell(`sleep 0.8 | ${program} work`).stderr, "");
  },
);

for (const [where, prefix] of [["stdin", ""], ["the terminal when stdin is a pipe", "echo | "]]) {
  terminalTest(`passwords are read unseen from ${where}`, async () => {
    const terminal = new Terminal();
    const running = terminal.run(`${prefix}${program} passwords`);
    await terminal.waitFor("First");
    terminal.enter("sécret one");
    await terminal.waitFor("Second");
    terminal.enter("cret");
    const { screen } = await running;
    assert.match(screen, /lengths 10 4/);
    assert.doesNotMatch(screen, /cret/);
  });
}

terminalTest(
  "consent needs a yes: Enter and Ctrl-C refuse, and a script is told to pass --yes",
  async () => {
    for (const [key, code] of [["y", 0], ["Enter", 9], ["C-c", 9]] as const) {
      const terminal = new Terminal();
      const running = terminal.run(`${program} consent`);
      await terminal.waitFor("Erase it?");
      terminal.press(key);
      assert.equal((await running).code, code, key);
    }
    assert.match(shell(`echo y | ${program} consent`).stderr, /pass --yes/);
  },
);
