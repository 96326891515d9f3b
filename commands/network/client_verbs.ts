// The commands of `walctl client` and of its shell, and how their replies are printed.
import { WalError } from "../../src/mod.ts";
import type { Client } from "../../src/net/mod.ts";
import { STDOUT, wasClosedAtStart } from "../terminal/descriptor.ts";
import { onFatalSignal } from "../terminal/stop_signals.ts";
import { escapeControls, escapeJson } from "../terminal/escape.ts";
import { printJson, say, stdout } from "../terminal/output.ts";
import { refuse } from "../flags/network.ts";

export const VERBS = {
  register: { operands: ["TOPIC"], help: "make a topic" },
  put: { operands: ["TOPIC", "DATA"], help: "add an entry" },
  get: { operands: ["TOPIC"], help: "take the next entry" },
  state: { operands: ["TOPIC"], help: "show a topic's segments, entries and lag" },
  metrics: { operands: [], help: "show the server's counters" },
  topics: { operands: [], help: "list the topics" },
};

type Verb = keyof typeof VERBS;

export interface ClientRequest {
  verb: Verb;
  topic: string;
  data: string;
}

export function usageOf(verb: string): string {
  return [verb, ...VERBS[verb as Verb].operands].join(" ");
}

/** A verb may be typed in either case. */
export function checkRequest([word, ...operands]: string[]): ClientRequest {
  const verb = word.toLowerCase() as Verb;
  if (!Object.hasOwn(VERBS, verb)) {
    const quoted = JSON.stringify(word.slice(0, 40));
    refuse(`${quoted} is not a command; use one of ${Object.keys(VERBS).join(", ")}`);
  }
  if (operands.length !== VERBS[verb].operands.length) refuse(`write it as: ${usageOf(verb)}`);
  return { verb, topic: operands[0], data: operands[1] };
}

function printText(text: string): void {
  stdout.write(`${stdout.isTerminal ? escapeControls(text, true) : text}\n`);
}

/** Kept as the server wrote it, and indented for a person. */
function printReport(text: string, json: boolean): void {
  try {
    if (stdout.isTerminal && !json) text = JSON.stringify(JSON.parse(text), null, 2);
  } catch {
    // Another server of the protocol may send any text.
  }
  printText(stdout.isTerminal ? escapeJson(text) : text);
}

/** The server has moved its cursor, so an entry that cannot be printed is a failure. */
function printEntry(topic: string, payload: string, json: boolean): void {
  try {
    if (json) printJson({ topic, data: payload });
    else printText(payload);
    stdout.flush();
  } catch (cause) {
    const message = `an entry of topic ${JSON.stringify(topic)} was taken and not printed: ` +
      `${
        (cause as Error).message
      }; \`get\` does not offer it again unless its cursor is moved back`;
    throw new WalError("system", message, { cause });
  }
}

/** After a signal the request is withdrawn, since the server would take an entry for nobody. */
async function take(client: Client, topic: string): Promise<string | undefined> {
  if (wasClosedAtStart(STDOUT)) {
    const message = "standard output is closed, so no entry was taken; redirect it to a file";
    throw new WalError("system", message);
  }
  return await onFatalSignal(() => client.get(topic), () => {
    client.close();
    say(`walctl: interrupted; an entry of topic ${JSON.stringify(topic)} may have been taken`);
  });
}

/** Prints the reply. False, with nothing printed, if `get` found the topic empty. */
export async function perform(
  client: Client,
  { verb, topic, data }: ClientRequest,
  json: boolean,
): Promise<boolean> {
  if (verb === "get") {
    const payload = await take(client, topic);
    if (payload === undefined) return false;
    printEntry(topic, payload, json);
  } else if (verb === "state" || verb === "metrics") {
    printReport(await client.report(topic), json);
  } else if (verb === "topics") {
    const { topics, more } = await client.topics();
    if (json) printJson({ topics, more });
    else for (const name of topics) printText(name);
    if (more && !json) say("walctl: there are more topics than fit a reply");
  } else {
    await (verb === "put" ? client.put(topic, data) : client.register(topic));
    if (wasClosedAtStart(STDOUT)) return true;
    if (json) printJson({ ok: true });
    else printText("OK");
  }
  stdout.flush();
  return true;
}
