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

/** Calls `visit` with the name of each field of a valid object, and where its value lies. */
function forEachField(
  object: string,
  visit: (name: string, start: number, end: number) => void,
): void {
  for (let at = object.indexOf('"'); at >= 0; at = object.indexOf('"', at)) {
    const name = object.slice(at, at = pastString(object, at));
    const start = object.indexOf(":", at) + 1;
    at = pastValue(object, start);
    visit(name.includes("\\") ? JSON.parse(name) : name.slice(1, -1), start, at);
  }
}

/** The value of a field of a valid object, as written. */
export function fieldSource(object: string, field: string): string | undefined {
  let found: string | undefined;
  forEachField(object, (name, start, end) => {
    if (name === field) found = object.slice(start, end).trim();
  });
  return found;
}

/** Each name but the first of its object matches this. Inside a string, a quote has a backslash. */
const LATER_NAME = /,\s*"/g;
const DEEPEST_COUNTED = 4;

/** How many times the text of a value must match `LATER_NAME`, at least. */
function leastMatches(value: object, depth: number): number {
  if (Array.isArray(value)) return 0;
  let names = 0, matches = 0;
  for (const name in value) {
    const inner = (value as Record<string, unknown>)[name];
    if (names++ > 0) matches++;
    if (typeof inner === "object" && inner && depth > 0) matches += leastMatches(inner, depth - 1);
  }
  return matches;
}

/** Whether the text is too short to hold anything more than was parsed from it. */
function isTight(object: string, parsed: Record<string, unknown>): boolean {
  let least = 1;
  for (const name in parsed) {
    const value = parsed[name];
    least += name.length + '"":,'.length + (typeof value === "string" ? value.length + 2 : 1);
  }
  return object.length - least < '"":0,'.length;
}

/** The first name that the text of an object has twice. JSON.parse keeps only the last value. */
export function repeatedField(object: string, parsed: Record<string, unknown>): string | undefined {
  // Walking the text costs as much as parsing it, so two quick tests rule out most lines.
  if (isTight(object, parsed)) return;
  let spare = leastMatches(parsed, DEEPEST_COUNTED);
  for (LATER_NAME.lastIndex = 0; spare >= 0 && LATER_NAME.test(object);) spare--;
  if (spare >= 0) return;
  const names: string[] = [];
  forEachField(object, (name) => names.push(name));
  return firstRepeated(names);
}

export function firstRepeated(names: string[]): string | undefined {
  const seen = new Set<string>();
  return names.find((name) => seen.size === seen.add(name).size);
}

/** Whether the text opens an object and ends before closing it. */
export function isUnclosedObject(text: string): boolean {
  if (!/^\s*\{\s*("|$)/.test(text)) return false;
  let at = text.indexOf("{");
  do at = pastValue(text, at + 1); while (text[at] === ",");
  return at < 0;
}
