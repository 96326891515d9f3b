// The commands of `walctl client` and of its shell, and how their replies are printed.
import { WalError } from "../../src/mod.ts";
import { reasonOf } from "../../src/net/server/backend.ts";
import type { Client } from "../../src/net/client/client.ts";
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
      `${reasonOf(cause)}; \`get\` does not offer it again unless its cursor is moved back`;
    throw new WalError("system", message, { cause });
  }
}

/** Prints the reply. False, with nothing printed, if `get` found the topic empty. */
export async function perform(
  client: Client,
  { verb, topic, data }: ClientRequest,
  json: boolean,
): Promise<boolean> {
  if (verb === "get") {
    const payload = await client.get(topic);
    if (payload === undefined) return false;
    printEntry(topic, payload, json);
  } else if (verb === "state" || verb === "metrics") {
    printReport(await (verb === "state" ? client.state(topic) : client.metrics()), json);
  } else if (verb === "topics") {
    const { topics, more } = await client.topics();
    if (json) printJson({ topics, more });
    else for (const name of topics) printText(name);
    if (more && !json) say("walctl: there are more topics than fit a reply");
  } else {
    await (verb === "put" ? client.put(topic, data) : client.register(topic));
    if (json) printJson({ ok: true });
    else printText("OK");
  }
  stdout.flush();
  return true;
}
