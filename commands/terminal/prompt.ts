// Questions for a person. The only file that imports @clack/prompts.
import { WalError } from "../../src/mod.ts";
import { isTerminal, STDERR, STDIN } from "./descriptor.ts";
import { escapeControls } from "./escape.ts";
import { showStatus, stdout } from "./output.ts";

type Clack = typeof import("@clack/prompts");
type Streams = { input: import("node:tty").ReadStream; output: NodeJS.WriteStream };

/** One stream for every question: in Bun a closed one still takes the next keys typed. */
let keyboard: Streams["input"] | undefined;

/** When stdin carries data, the keyboard is still there as the controlling terminal. */
function openKeyboard(): Streams["input"] | undefined {
  if (isTerminal(STDIN)) return process.stdin;
  try {
    const descriptor = process.getBuiltinModule("node:fs").openSync("/dev/tty", "r");
    return new (process.getBuiltinModule("node:tty").ReadStream)(descriptor);
  } catch {
    return undefined;
  }
}

/** Whether a person can see a question and answer it. */
export function canPrompt(): boolean {
  return isTerminal(STDERR) && (keyboard ??= openKeyboard()) !== undefined;
}

/** Resolves to nothing if the person cancels, or if there is nobody to ask. */
async function ask<T>(
  question: (clack: Clack, streams: Streams) => Promise<T | symbol>,
): Promise<T | undefined> {
  if (!canPrompt()) return undefined;
  const clack = await import("@clack/prompts");
  stdout.flush();
  showStatus("");
  // Serial consoles and `script` report a size of 0, at which a question would wrap at every letter.
  for (const stream of [process.stderr, process.stdout]) {
    if (!stream.isTTY) continue;
    stream.columns ||= 80;
    stream.rows ||= 24;
  }
  const answer = await question(clack, { input: keyboard!, output: process.stderr });
  return typeof answer === "symbol" ? undefined : answer;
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
