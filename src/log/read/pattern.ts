// Regular expressions as people write them for `grep -E`.
import { WalError } from "../../errors.ts";

/** JavaScript would read `[[:digit:]]` as a set of six characters and a bracket. */
const POSIX_CLASSES: Record<string, string> = {
  alnum: "A-Za-z0-9",
  alpha: "A-Za-z",
  blank: " \\t",
  cntrl: "\\x00-\\x1f\\x7f",
  digit: "0-9",
  graph: "!-~",
  lower: "a-z",
  print: " -~",
  punct: "!-\\/:-@\\[-`{-~",
  space: "\\s",
  upper: "A-Z",
  xdigit: "0-9A-Fa-f",
};

function withoutPosixClasses(text: string): string {
  return text.replace(
    /\\.|\[(?:\[:\w+:\]|\\.|[^\]])*\]/gs,
    (set) =>
      set[0] + set.slice(1).replace(/\[:(\w+):\]/g, (whole, name) => {
        if (Object.hasOwn(POSIX_CLASSES, name)) return POSIX_CLASSES[name];
        throw new SyntaxError(`there is no class ${whole}`);
      }),
  );
}

/** A JavaScript regular expression, which may use POSIX classes. A dot also matches a newline. */
export function parsePattern(
  what: string,
  text: string,
  { ignoreCase }: { ignoreCase?: boolean } = {},
): RegExp {
  const flags = ignoreCase ? "si" : "s";
  try {
    const source = withoutPosixClasses(text);
    try {
      return new RegExp(source, `${flags}u`);
    } catch (error) {
      // Only the older syntax takes `{"id"` or `\-` as plain text, but it would misread `\p{L}`.
      if (/\\[pPu]\{/.test(source)) throw error;
      return new RegExp(source, flags);
    }
  } catch (error) {
    const reason = (error as Error).message.replace(
      /^Invalid regular expression: (\/.*\/\w*: )?/s,
      "",
    );
    const message =
      `${what} must be a regular expression, not ${JSON.stringify(text)}: ${reason}; ` +
      "put \\ before a character that stands for itself";
    throw new WalError("invalid", message);
  }
}
