// Finds the entries of a run whose data matches a text or a regular expression.
import { itemLength, type Run } from "../format/body.ts";

/** Gives the stretches of a run whose entries match, in their order, as views of it. */
export type RunSearch = (run: Run) => Run[];

/** Says whether the entry from `start` to `end` of one payload matches. Entries come in order. */
type EntryTest = (start: number, end: number) => boolean;

/** The text that a regular expression matches, if it has no special character. */
function plainTextOf({ source, ignoreCase }: RegExp): string | undefined {
  const isPlain = /^(?:[^\\^$.*+?()[\]{}|\ufffd]|\\[^\w\ufffd])+$/.test(source);
  return isPlain && !ignoreCase ? source.replace(/\\(.)/gs, "$1") : undefined;
}

/** Searches a whole payload at once, so that a rare text costs nothing for each entry. */
function textTest(text: Uint8Array, payload: Buffer): EntryTest | undefined {
  let found = payload.indexOf(text);
  if (found < 0) return undefined;
  return (start, end) => {
    if (found >= 0 && found < start) found = payload.indexOf(text, start);
    return found >= 0 && found + text.length <= end;
  };
}

function patternTest(pattern: RegExp, payload: Buffer): EntryTest {
  const text = payload.toString();
  // With one character for each byte, the entries lie at the same places in the text.
  if (text.length === payload.length) return (start, end) => pattern.test(text.slice(start, end));
  return (start, end) => pattern.test(payload.toString("utf8", start, end));
}

function matchingStretches(run: Run, matches: EntryTest): Run[] {
  const stretches: Run[] = [];
  for (let index = 0, at = 0, first = 0, start = 0; index <= run.count; index++) {
    const end = index < run.count ? at + itemLength(run, index) : at;
    if (index === run.count || !matches(at, end)) {
      if (index > first) {
        const stretch = { ...run };
        stretch.lsn += first;
        stretch.count = index - first;
        stretch.payload = run.payload.subarray(start, at);
        stretch.lengths = run.lengths?.subarray(2 * first, 2 * index);
        stretches.push(stretch);
      }
      first = index + 1;
      start = end + 1;
    }
    at = end + 1;
  }
  return stretches;
}

export function searchFor(wanted: string | Uint8Array | RegExp): RunSearch {
  const text = wanted instanceof RegExp ? plainTextOf(wanted) : wanted;
  if (text === undefined) {
    // With these flags a test would start where the last one ended.
    const pattern = new RegExp(wanted as RegExp, (wanted as RegExp).flags.replace(/[gy]/g, ""));
    return (run) => matchingStretches(run, patternTest(pattern, run.payload));
  }
  const bytes = Buffer.from(text);
  return (run) => {
    const test = textTest(bytes, run.payload);
    return test ? matchingStretches(run, test) : [];
  };
}
