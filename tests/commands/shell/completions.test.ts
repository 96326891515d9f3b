import assert from "node:assert/strict";
import { existsSync, mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { loadAllCommands } from "../../../commands/index.ts";
import {
  needing,
  runProgram,
  succeed,
  tempDirectory,
  Terminal,
  test,
  walctl,
} from "../../support/cli.ts";

/** What is typed before Tab, and the line that it should become. */
const COMPLETIONS = [
  ["walctl repl", "walctl replay"],
  ["walctl kv sc", "walctl kv scan"],
  ["walctl replay ev", "walctl replay events/"],
  ["walctl replay s --rev", "walctl replay s --reverse"],
  ["walctl kv put s t k --if-a", "walctl kv put s t k --if-absent"],
  ["walctl export s --format se", "walctl export s --format sentinel"],
  ["walctl export s --format=se", "walctl export s --format=sentinel"],
  ["walctl replay --topic t ev", "walctl replay --topic t events/"],
  ["walctl replay s --key-file my", "walctl replay s --key-file my.key"],
  ["walctl replay s --topic ev", "walctl replay s --topic ev"],
  ["walctl config s max-si", "walctl config s max-size"],
  ["walctl replay shop --topic pay", "walctl replay shop --topic payments"],
  ["walctl kv get shop us", "walctl kv get shop users"],
  ["walctl consume shop bil", "walctl consume shop billing"],
  ["walctl consume shop odd", String.raw`walctl consume shop odd\\\$\\\(touch\\ ran\\\)`],
  ["walctl completions z", "walctl completions zsh"],
];

const SHELLS = {
  bash: ["bash --norc", "source <(walctl completions bash)"],
  zsh: ["zsh -f", "autoload compinit; compinit -u -D; source <(walctl completions zsh)"],
  "zsh, from $fpath": [
    "zsh -f",
    "walctl completions zsh > _walctl; fpath=($PWD $fpath); autoload compinit; compinit -u -D",
  ],
  fish: [
    "fish --no-config",
    "set fish_autosuggestion_enabled 0; function fish_prompt; echo '> '; end; " +
    "walctl completions fish | source",
  ],
};

for (const [name, [program, setUp]] of Object.entries(SHELLS)) {
  const shells = [program.split(" ")[0]].filter((shell) => shell !== "bash");
  needing("tmux", ...shells)(
    `Tab completes commands, flags, choices and files in ${name}`,
    async () => {
      const cwd = tempDirectory();
      mkdirSync(join(cwd, "events"));
      writeFileSync(join(cwd, "my.key"), "");
      const fill = `walctl append shop x --topic payments; walctl kv put shop users k v
        walctl cursor set shop billing 0; walctl cursor set shop 'odd$(touch ran)' 0`;
      assert.equal(runProgram("bash", ["-ec", fill], { cwd }).code, 0);
      const terminal = new Terminal({ cwd, program, env: { HOME: tempDirectory() } });
      terminal.enter(`${setUp}; printf 'is %s\\n' ready`);
      await terminal.waitFor("is ready");
      for (const [index, [typed, expected]] of COMPLETIONS.entries()) {
        terminal.type(`${typed}\t@${index}@`);
        await terminal.waitFor(new RegExp(`${expected} ?@${index}@`));
        terminal.press("C-u");
      }
      assert.ok(!existsSync(join(cwd, "ran")));
    },
  );
}

needing("zsh", "fish")(
  "each script is valid in its shell, and names every command and long flag",
  async () => {
    const commands = await loadAllCommands();
    for (const shell of ["bash", "zsh", "fish"]) {
      const script = succeed(["completions", shell]);
      const checked = runProgram(shell, ["-n"], { input: script, env: { HOME: tempDirectory() } });
      assert.deepEqual([checked.code, checked.stderr], [0, ""], shell);
      for (const { name, flags } of commands) {
        assert.ok(script.includes(`${name} `), name);
        for (const [long] of flags.map(({ flags }) => /(?<=--)[\w-]+/.exec(flags) ?? [""])) {
          assert.ok(script.includes(long), `${name} --${long} in ${shell}`);
        }
      }
    }
  },
);

test("an unknown shell is refused", () => {
  const { code, stdout, stderr } = walctl(["completions", "constructor"]);
  assert.deepEqual([code, stdout], [2, ""]);
  assert.match(stderr, /bash, zsh or fish/);
});
