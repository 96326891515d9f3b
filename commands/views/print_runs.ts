// Entries on stdout, as `replay` and `consume` print them.
import { lsnRange } from "../../src/text.ts";
import { WalError } from "../../src/mod.ts";
import { itemLength, type Run } from "../../src/log/format/body.ts";
import type { Gap } from "../../src/log/read/reader.ts";
import { escapeControls } from "../terminal/escape.ts";
import { say, sayOnTerminal, stdout } from "../terminal/output.ts";
import type { Flags } from "../cli/command.ts";

export type RunPrinter = (run: Run) => void;

function eachEntry(print: (data: Buffer) => void): RunPrinter {
  return (run) => {
    for (let index = 0, at = 0; index < run.count; index++, at++) {
      print(run.payload.subarray(at, at += itemLength(run, index)));
    }
  };
}

function nulEnded(): RunPrinter {
  let copy = Buffer.alloc(0);
  return (run) => {
    const { length } = run.payload;
    if (length > copy.length) copy = Buffer.allocUnsafe(length);
    copy.set(run.payload);
    for (let index = 0, at = 0; index < run.count; index++, at++) {
      copy[at += itemLength(run, index)] = 0;
    }
    stdout.write(copy.subarray(0, length));
  };
}

/** On a terminal an entry stays on its line, and only its tabs act. */
function escapedLine(data: Buffer): void {
  stdout.write(`${escapeControls(data, true).replaceAll("\n", "\\n")}\n`);
}

/** The printer that `-0`, `--raw` or `--json` asks for. The caller flushes stdout. */
export async function runPrinter(flags: Flags): Promise<RunPrinter> {
  if ([flags.null, flags.raw, flags.json].filter(Boolean).length > 1) {
    throw new WalError("invalid", "give only one of -0, --raw and --json");
  }
  if (flags.json) {
    const json = new (await import("../../src/exchange/entry_json.ts")).EntryJson();
    return (run) => stdout.write(json.lines(run));
  }
  if (stdout.isTerminal) {
    return eachEntry(flags.raw ? (data) => stdout.write(escapeControls(data, true)) : escapedLine);
  }
  if (flags.raw) return eachEntry((data) => stdout.write(data));
  return flags.null ? nulEnded() : (run) => stdout.write(run.payload);
}

export function reportGap({ firstLsn, lastLsn, confirmed }: Gap): void {
  const lost = lastLsn < firstLsn ? `a gap before LSN ${firstLsn}` : lsnRange(firstLsn, lastLsn);
  if (confirmed) return sayOnTerminal(`walctl: passing ${lost}, which a repair recorded as lost`);
  say(
    `walctl: warning: passing ${lost}, recorded as lost without the key and so not ` +
      "authenticated; run `walctl repair` with the key to confirm it",
  );
}
