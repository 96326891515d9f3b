// What JSON.parse cannot tell: where a value lies in the text, and whether a text was cut short.

const QUOTE = 34;
const BACKSLASH = 92;

/** Just past the string that opens at `at`, or -1 if it never closes. */
function pastString(text: string, at: number): number {
  for (let quote = at; (quote = text.indexOf('"', quote + 1)) >= 0;) {
    let escapes = 0;
    while (text.charCodeAt(quote - 1 - escapes) === BACKSLASH) escapes++;
    if (escapes % 2 === 0) return quote + 1;
  }
  return -1;
}

/** The first comma or closing bracket at the depth of `at`, or -1 if the text ends first. */
function pastValue(text: string, at: number): number {
  for (let depth = 0; at >= 0 && at < text.length;) {
    if (text.charCodeAt(at) === QUOTE) {
      at = pastString(text, at);
      continue;
    }
    const char = text[at];
    if (char === "{" || char === "[") depth++;
    else if (char === "}" || char === "]" ? depth-- === 0 : char === "," && depth === 0) return at;
    at++;
  }
  return -1;
}

/** The value of a field of a valid object, as written. The last one counts, as in JSON.parse. */
export function fieldSource(object: string, field: string): string | undefined {
  let found: string | undefined;
  for (let at = object.indexOf('"'); at >= 0; at = object.indexOf('"', at)) {
    const name = object.slice(at, at = pastString(object, at));
    const start = object.indexOf(":", at) + 1;
    at = pastValue(object, start);
    const plain = name.includes("\\") ? JSON.parse(name) : name.slice(1, -1);
    if (plain === field) found = object.slice(start, at).trim();
  }
  return found;
}

/** Whether the text opens an object and ends before closing it. */
export function isUnclosedObject(text: string): boolean {
  if (!/^\s*\{\s*("|$)/.test(text)) return false;
  let at = text.indexOf("{");
  do at = pastValue(text, at + 1); while (text[at] === ",");
  return at < 0;
}
