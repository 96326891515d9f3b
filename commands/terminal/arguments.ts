// The program's arguments, byte for byte.
import { WalError } from "../../src/mod.ts";
import { exactText } from "./escape.ts";

const REPLACEMENT = "\ufffd";

/**
 * Both runtimes turn bytes that are not UTF-8 into U+FFFD, so an argument with that character is read
 * again from the kernel. Its stray bytes then come back as `exactText` gives them.
 */
export function exactArguments(): string[] {
  const words = process.argv.slice(2);
  if (!words.some((word) => word.includes(REPLACEMENT))) return words;
  try {
    const line = process.getBuiltinModule("node:fs").readFileSync("/proc/self/cmdline");
    return exactText(line).split("\0").slice(-words.length - 1, -1);
  } catch (cause) {
    const message =
      "an argument may not be valid UTF-8, and this system does not give its bytes; " +
      "pass such data on standard input";
    throw new WalError("invalid", message, { cause });
  }
}
