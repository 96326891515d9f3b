// The input of `import`, where that is another system's log and not JSON Lines.
import { type ForeignFormat, importLines } from "../../src/foreign/mod.ts";
import type { Flags } from "../cli/command.ts";
import { escapeControls } from "../terminal/escape.ts";
import { say } from "../terminal/output.ts";

export interface ForeignInput {
  lines: Iterable<Uint8Array>;
  /** How many damaged places have been passed so far. */
  skipped: number;
}

export function foreignInput(path: string, format: ForeignFormat, flags: Flags): ForeignInput {
  const warn = (message: string): void => say(`walctl: warning: ${escapeControls(message)}`);
  const onDamage = ({ message }: { message: string }): void => {
    input.skipped++;
    say(`walctl: skipped ${escapeControls(message)}`);
  };
  const lines = importLines(path, {
    format,
    asEntries: flags.topic !== undefined,
    onDamage: flags.skipDamaged ? onDamage : undefined,
    onWarning: ({ message }) => warn(message),
    onOmission: warn,
  });
  const input = { lines, skipped: 0 };
  return input;
}
