import { generateKey } from "../../src/mod.ts";
import { writeKeyFile } from "../terminal/key_file.ts";
import { sayOnTerminal, stdout } from "../terminal/output.ts";
import type { Command } from "../cli/command.ts";

function run([path]: string[]): Promise<void> {
  const text = Buffer.from(`${generateKey().toString("hex")}\n`);
  if (path === "-") stdout.write(text);
  else {
    writeKeyFile(path, text);
    sayOnTerminal(`Wrote a key to ${path}. Keep a copy: nothing else opens what it encrypts.`);
  }
  return Promise.resolve();
}

export const commands: Command[] = [{
  name: "keygen",
  operands: "<FILE>",
  summary: "Write a new random key to a file",
  description: "The file holds 32 bytes in hex, and only its owner can read it. A file that " +
    "exists is never overwritten. With - for FILE, the key goes to stdout.",
  flags: [],
  examples: ["walctl keygen orders.key", "walctl create orders --key-file orders.key"],
  run,
}];
