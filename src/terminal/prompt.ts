// Questions for a person. The only file that imports @clack/prompts.
import { WalError } from "../errors.ts";
import { isTerminal, STDERR, STDIN } from "./descriptor.ts";
import { escapeControls } from "./escape.ts";
import { showStatus, stdout } from "./output.ts";

type Clack = typeof import("@clack/prompts");
type Streams = { input: import("node:tty").ReadStream; output: NodeJS.WriteStream };

/** When stdin carries data, the keyboard is still there as the controlling terminal. */
function openKeyboard(): number | undefined {
  try {
    return process.getBuiltinModule("node:fs").openSync("/dev/tty", "r");
  } catch {
    return undefined;
  }
}

/** Whether a person can see a question and answer it. */
export function canPrompt(): boolean {
  if (!isTerminal(STDERR)) return false;
  if (isTerminal(STDIN)) return true;
  const keyboard = openKeyboard();
  if (keyboard !== undefined) process.getBuiltinModule("node:fs").closeSync(keyboard);
  return keyboard !== undefined;
}

/** Resolves to nothing if the person cancels. */
async function ask<T>(
  question: (clack: Clack, streams: Streams) => Promise<T | symbol>,
): Promise<T | undefined> {
  const clack = await import("@clack/prompts");
  stdout.flush();
  showStatus("");
  const keyboard = openKeyboard();
  const { ReadStream } = process.getBuiltinModule("node:tty");
  const input = keyboard === undefined ? process.stdin : new ReadStream(keyboard);
  try {
    const answer = await question(clack, { input, output: process.stderr });
    return typeof answer === "symbol" ? undefined : answer;
  } finally {
    if (keyboard !== undefined) input.destroy();
  }
}

/** Resolves to "" if the person cancels. */
export async function askPassword(message: string): Promise<string> {
  const shown = escapeControls(message);
  return await ask<string>((clack, streams) => clack.password({ message: shown, ...streams })) ??
    "";
}

/** The answer is no unless the person chooses yes. */
export async function confirm(message: string): Promise<boolean> {
  const options = { message: escapeControls(message), initialValue: false };
  return await ask<boolean>((clack, streams) => clack.confirm({ ...options, ...streams })) ?? false;
}

/** Returns only if `--yes` was given, or a person agrees to `question` ("Erase 2 entries?"). */
export async function requireConsent(question: string, yes: boolean): Promise<void> {
  if (yes) return;
  // A script that redirects stdin expects no question, even if it was started from a terminal.
  if (!isTerminal(STDIN) || !canPrompt()) {
    throw new WalError(
      "invalid",
      `there is no terminal to ask "${question}" on; pass --yes to agree`,
    );
  }
  if (!await confirm(question)) throw new WalError("invalid", "cancelled; nothing was changed");
}
