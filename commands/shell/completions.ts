import { Store, WalError } from "../../src/mod.ts";
import { stdout } from "../terminal/output.ts";
import { COMPLETION_SCRIPTS, STORED_NAMES } from "../cli/completion_scripts.ts";
import type { Command, Flags } from "../cli/command.ts";
import { givenSecret } from "../flags/secrets.ts";
import { escapeControls } from "../terminal/escape.ts";

/** Tab must answer at once, so this neither asks for a passphrase nor waits long for a lock. */
async function printNames(flags: Flags): Promise<void> {
  if (flags.list === undefined || flags.store === undefined) {
    throw new WalError("invalid", "give --list and --store together");
  }
  const options = { readOnly: true, waitMs: 200, secret: await givenSecret(flags) };
  await using store = await Store.open(String(flags.store), options);
  const found = flags.list === "topics"
    ? store.topics()
    : flags.list === "tables"
    ? store.tables()
    : store.cursors.list();
  for (const { name } of found) if (escapeControls(name) === name) stdout.write(`${name}\n`);
}

/** This command describes all the others, so the index hands it the means to list them. */
export function completionsOf(listCommands: () => Promise<Command[]>): { commands: Command[] } {
  const completions: Command = {
    name: "completions",
    operands: "<bash|zsh|fish>",
    summary: "Print a shell's completion script",
    description: `For bash, add \`source <(walctl completions bash)\` to ~/.bashrc. For zsh, add
      \`source <(walctl completions zsh)\` to ~/.zshrc after compinit, or save the script as _walctl
      in a directory of $fpath. For fish, save it as ~/.config/fish/completions/walctl.fish.`,
    flags: [
      {
        flags: "--list <WHAT>",
        help: "for the scripts: print these names of a store",
        choices: Object.values(STORED_NAMES),
      },
      { flags: "--store <STORE>", help: "the store for --list" },
    ],
    examples: ["source <(walctl completions bash)", "walctl completions zsh > _walctl"],
    async run([shell], flags): Promise<void> {
      const script = COMPLETION_SCRIPTS.get(shell);
      if (!script) {
        throw new WalError("invalid", `the shell must be bash, zsh or fish, not "${shell}"`);
      }
      if (flags.list ?? flags.store) return await printNames(flags);
      stdout.write(script(await listCommands()));
    },
  };
  return { commands: [completions] };
}
