// Runs the shell commands of `consume --exec` and `--archive-command` with what walctl inherited.
import { writeAll } from "../../src/io/mod.ts";
import { STDERR } from "./descriptor.ts";
import {
  interruptSessions,
  runShell,
  type ShellJob,
  type ShellOutcome,
} from "../../src/io/mod_process.ts";
import { exactBytes } from "./escape.ts";
import {
  exactVariable,
  ignoredSignals,
  inheritedDescriptors,
  keepExitStatuses,
} from "./inherited.ts";

/** They hold or locate a secret, which a command has no need of. */
const SECRET_VARIABLES = [
  "WALCTL_KEY_FILE",
  "WALCTL_PASSPHRASE",
  "WALCTL_NATS_PASSWORD",
  "WALCTL_NATS_TOKEN",
];
/** Where bin/walctl keeps the variables that must not reach its own Bun. */
const SET_ASIDE = "WALCTL_SET_ASIDE_";

type Variables = Record<string, string>;

function inheritedVariables(): Variables {
  const variables: Variables = {};
  for (const name of Object.keys(process.env)) {
    if (SECRET_VARIABLES.includes(name)) continue;
    variables[name.startsWith(SET_ASIDE) ? name.slice(SET_ASIDE.length) : name] =
      exactVariable(name) ?? "";
  }
  return variables;
}

/**
 * The runtime passes on only UTF-8. So any other value travels in octal escapes, and this returns
 * shell code that turns it back. The code holds only names, never a value.
 */
function escapeStrayBytes(variables: Variables): string {
  let code = "";
  for (const name in variables) {
    if (variables[name].isWellFormed() || !/^[a-z_]\w*$/i.test(name)) continue;
    variables[name] = exactBytes(variables[name]).toString("latin1")
      .replace(/[\\\x80-\xff]/g, (byte) => `\\0${byte.charCodeAt(0).toString(8)}`);
    // The dot keeps the shell from dropping newlines at the end.
    code += `${name}=$(printf %b. "$${name}"); ${name}=\${${name}%.}; `;
  }
  return code;
}

export { interruptSessions, type ShellOutcome };

/** Passes on what a command wrote to its stderr. A failure to do so must not stop the work. */
export function writeError(bytes: Uint8Array): void {
  try {
    writeAll(STDERR, bytes);
  } catch {
    // There is nowhere left to report it.
  }
}

export type UserCommand = (
  variables: Variables,
  job: Omit<ShellJob, "command" | "env" | "descriptors">,
) => Promise<ShellOutcome>;

/** Call it before a store is opened or a signal is caught, while what we inherited can be seen. */
export function userCommand(command: string): UserCommand {
  const descriptors = inheritedDescriptors();
  const inherited = inheritedVariables();
  // The runtime puts every signal back to its default in a child.
  const ignored = ignoredSignals().map((name) => name.slice("SIG".length));
  const traps = ignored.length > 0 ? `trap '' ${ignored.join(" ")}; ` : "";
  keepExitStatuses();
  return (variables, job) => {
    const env = { ...inherited, ...variables };
    return runShell({ ...job, command: traps + escapeStrayBytes(env) + command, env, descriptors });
  };
}
