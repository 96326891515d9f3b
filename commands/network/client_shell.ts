// `walctl client` with no command: a shell on a terminal, and otherwise one command a line.
import { WalError } from "../../src/mod.ts";
import type { Client } from "../../src/net/mod.ts";
import { decodeTextStream } from "../../src/text.ts";
import { HISTORY_LINES, historyFile, loadHistory, saveToHistory } from "./shell_history.ts";
import { hasDroppedWhitespace, quoteTopic, splitLine } from "./shell_line.ts";
import { escapeControls, exactText } from "../terminal/escape.ts";
import { Input } from "../terminal/input.ts";
import { OutputClosed, printJson, say, stdout } from "../terminal/output.ts";
import { checkRequest, perform, usageOf, VERBS } from "./client_verbs.ts";
import { refuse } from "../flags/network.ts";

const EXITS = ["exit", "quit", "q"];
/** Escapes may double a payload, and no request holds more than 64 KiB. */
const MAX_LINE_BYTES = 1024 * 1024;
const NEWLINE = 0x0a;

function helpText(): string {
  const lines = Object.entries(VERBS).map(([verb, { help }]) => usageOf(verb).padEnd(17) + help);
  return [
    ...lines,
    "exit".padEnd(17) + "leave; so do quit, q and Ctrl+C",
    'DATA is the rest of the line, or one string in "…" (with \\n, \\t, \\" and \\\\) or \'…\'.\n',
  ].join("\n");
}

/** False if the line asks to leave. */
async function runLine(client: Client, line: string, json: boolean): Promise<boolean> {
  const words = splitLine(line);
  const word = words[0]?.toLowerCase();
  if (EXITS.includes(word)) return false;
  if (word === "help" || word === "?") stdout.write(helpText());
  else if (word !== undefined) {
    const request = checkRequest(words);
    if (request.verb === "put" && hasDroppedWhitespace(line, request.data)) {
      say(
        "walctl: the whitespace at the end of the line is left out; the protocol cannot carry it",
      );
    }
    const isEmpty = !await perform(client, request, json);
    if (isEmpty && json) printJson({ topic: request.topic, data: null });
    else if (isEmpty) stdout.write("EMPTY\n");
  }
  stdout.flush();
  return true;
}

/** The ways to finish the last word of `line`, and that word, as readline wants them. */
async function complete(client: Client, line: string): Promise<[string[], string]> {
  const words = line.trimStart().split(/\s+/);
  const last = words.at(-1)!;
  let choices: string[] = [];
  if (words.length === 1) {
    const all = [...Object.keys(VERBS), "help", "exit", "quit"];
    choices = /^[A-Z]/.test(last) ? all.map((verb) => verb.toUpperCase()) : all;
  } else if (words.length === 2 && /^(register|put|get|state)$/i.test(words[0])) {
    // A server that cannot list its topics just completes none.
    const { topics } = await client.topics(last).catch(() => ({ topics: [] as string[] }));
    choices = topics.filter((topic) => !/\s/.test(topic) && escapeControls(topic) === topic)
      .map(quoteTopic);
  }
  const matches = choices.filter((choice) => choice.startsWith(last));
  return [matches.length === 1 ? [`${matches[0]} `] : matches, last];
}

export async function runShell(client: Client, json: boolean): Promise<void> {
  const { createInterface } = await import("node:readline");
  const file = historyFile();
  // The client takes one request at a time, and a line or a tab may be typed ahead.
  let turn: Promise<unknown> = Promise.resolve();
  const editor = createInterface({
    input: process.stdin,
    output: process.stdout,
    history: loadHistory(file),
    historySize: HISTORY_LINES,
    completer(line, done) {
      turn = turn.then(async () => done(null, await complete(client, line)));
    },
  });
  const prompt = (): void => {
    editor.setPrompt(`${client.address}> `);
    editor.prompt(true);
  };
  say("Type help for the commands, and exit to leave.");
  await new Promise<void>((leave, fail) => {
    let isOpen = true;
    const answer = async (line: string): Promise<void> => {
      try {
        if (!await runLine(client, line, json)) return await new Promise(() => leave());
      } catch (error) {
        if (!(error instanceof WalError)) throw error;
        say(`error: ${escapeControls(error.message)}`);
      }
      if (isOpen) prompt();
    };
    const leaveOnNewLine = (): void => leave(stdout.write("\n"));
    editor.on("line", (line) => {
      saveToHistory(file, line);
      turn = turn.then(() => answer(line)).catch(fail);
    });
    editor.on("SIGINT", leaveOnNewLine).on("close", () => {
      if (isOpen) turn.then(leaveOnNewLine);
      isOpen = false;
    });
    // After Ctrl+Z, readline leaves its input paused.
    editor.on("SIGCONT", () => editor.resume());
    prompt();
  }).finally(() => editor.removeAllListeners("close").close());
}

/** Reads without blocking, so that a connection that was lost meanwhile is noticed. */
async function* stdinChunks(): AsyncGenerator<Buffer> {
  const input = new Input();
  const buffer = Buffer.allocUnsafe(MAX_LINE_BYTES / 16);
  for (let count; (count = await input.readAwake(buffer)) > 0;) yield buffer.subarray(0, count);
}

/** A line that is too long comes out cut off, and is the last. */
async function* linesOf(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let rest = Buffer.alloc(0);
  for await (const chunk of chunks) {
    rest = Buffer.concat([rest, chunk]);
    for (let end; (end = rest.indexOf(NEWLINE)) >= 0; rest = rest.subarray(end + 1)) {
      yield rest.subarray(0, end);
    }
    if (rest.length > MAX_LINE_BYTES) break;
  }
  yield rest;
}

export async function runScript(client: Client, json: boolean): Promise<void> {
  let number = 0;
  for await (const bytes of linesOf(decodeTextStream(stdinChunks(), "standard input"))) {
    number++;
    try {
      if (bytes.length > MAX_LINE_BYTES) refuse("it is too long for a frame");
      const line = exactText(bytes).trimStart().replace(/\r+$/, "");
      if (!line.isWellFormed()) {
        refuse("it is not UTF-8; convert it with `iconv -f ENCODING -t UTF-8`");
      }
      if (line.includes("\r")) refuse("it has a carriage return inside; end lines with a newline");
      if (!line.startsWith("#") && !await runLine(client, line, json)) return;
    } catch (error) {
      if (error instanceof OutputClosed) {
        const message = `standard output was closed, so no line after line ${number} was run; ` +
          "to discard the replies, redirect them to /dev/null";
        throw new WalError("system", message, { cause: error });
      }
      if (!(error instanceof WalError)) throw error;
      throw new WalError(error.kind, `line ${number}: ${error.message}`, { cause: error });
    }
  }
}
