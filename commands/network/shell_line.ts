// How the shell reads a line: VERB TOPIC PAYLOAD, where the topic and the payload may be quoted.

import { WalError } from "../../src/mod.ts";

const ESCAPES: Record<string, string> = { n: "\n", r: "\r", t: "\t", "\\": "\\", '"': '"' };
const QUOTED = /^(?:"((?:[^"\\]|\\.)*)"|'([^']*)')(?=\s|$)/s;

/**
 * Up to three words. A payload is the rest of the line as typed, so JSON needs no quoting, unless
 * it starts with a quote: then it is one quoted string.
 */
export function splitLine(line: string): string[] {
  const words: string[] = [];
  let rest = line.trim();
  while (rest !== "") {
    const isPayload = words.length === 2;
    const isQuoted = /^["']/.test(rest);
    const match = (isQuoted ? QUOTED : isPayload ? /^.*/s : /^\S+/).exec(rest);
    if (!match || (isPayload && match[0] !== rest)) {
      const message =
        `a quote must be closed at the end of the ${isPayload ? "payload" : "word"}; ` +
        "to send a quote, put the whole in the other kind";
      throw new WalError("invalid", message);
    }
    words.push(match[1]?.replace(/\\(.)/gs, (all, c) => ESCAPES[c] ?? all) ?? match[2] ?? match[0]);
    rest = rest.slice(match[0].length).trimStart();
  }
  return words;
}

/** Whether `splitLine` cut whitespace from an unquoted payload, where it may have been data. */
export function hasDroppedWhitespace(line: string, payload: string): boolean {
  const trimmed = line.trimEnd();
  return trimmed !== line && trimmed.endsWith(payload);
}

/** A topic as it has to be typed. */
export function quoteTopic(topic: string): string {
  return /^["']/.test(topic) ? `"${topic.replace(/["\\]/g, "\\$&")}"` : topic;
}
