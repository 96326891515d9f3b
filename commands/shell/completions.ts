import { WalError } from "../../src/mod.ts";
import { stdout } from "../terminal/output.ts";
import { COMPLETION_SCRIPTS } from "../cli/completion_scripts.ts";
import type { Command } from "../cli/command.ts";

/** This command describes all the others, so the index hands it the means to list them. */
export function completionsOf(listCommands: () => Promise<Command[]>): { commands: Command[] } {
  const completions: Command = {
    name: "completions",
    operands: "<bash|zsh|fish>",
    summary: "Print a shell's completion script",
    description: `For bash, add \`source <(walctl completions bash)\` to ~/.bashrc. For zsh, add
      \`source <(walctl completions zsh)\` to ~/.zshrc after compinit, or save the script as _walctl
      in a directory of $fpath. For fish, save it as ~/.config/fish/completions/walctl.fish.`,
    flags: [],
    examples: ["source <(walctl completions bash)", "walctl completions zsh > _walctl"],
    async run([shell]): Promise<void> {
      const script = COMPLETION_SCRIPTS.get(shell);
      if (!script) {
        throw new WalError("invalid", `the shell must be bash, zsh or fish, not "${shell}"`);
      }
      stdout.write(script(await listCommands()));
    },
  };
  return { commands: [completions] };
}
