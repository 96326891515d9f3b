// `inspect --hex`: each frame as it is stored, at its offset in its file.
import { inspectFrames, type ListedDamage, type ListedFrame, type Listing } from "../../src/mod.ts";
import { counted, lsnRange } from "../../src/text.ts";
import { paint } from "../terminal/colour.ts";
import { escapeControls } from "../terminal/escape.ts";
import { printJson, stdout } from "../terminal/output.ts";
import { damageFound, printLabelled, problemJson } from "./findings.ts";
import { printHex, timeOf, type ViewOptions } from "./view.ts";

export function frameText({ kind, lsns, serial, length, flags }: ListedFrame): string {
  const taken = lsns ? lsnRange(lsns.firstLsn, lsns.lastLsn) : "no LSN";
  return [kind, taken, `serial ${serial}`, counted(length, "byte"), ...flags].join(", ");
}

export function frameJson({ kind, lsns, entries, serial, length, flags }: ListedFrame): object {
  return {
    kind,
    first_lsn: lsns?.firstLsn,
    last_lsn: lsns?.lastLsn,
    entries,
    serial,
    bytes: length,
    flags,
  };
}

function showDamage({ problem, bytes }: ListedDamage, { json, hex }: ViewOptions): void {
  if (!hex) bytes = undefined;
  if (json) {
    return printJson({ type: "damage", ...problemJson(problem), hex: bytes?.toString("hex") });
  }
  printLabelled("damage", "red", problem.message);
  if (bytes) printHex(bytes, problem.offset);
}

/** Prints the items and the damage among them, and gives the error for that damage. */
export function printListing<Item extends { type: string }>(
  listing: Listing<Item>,
  options: ViewOptions,
  print: (item: Item) => void,
): Error | undefined {
  let failure: Error | undefined;
  for (const item of listing) {
    if (item.type !== "damage") print(item as Item);
    else {
      showDamage(item as ListedDamage, options);
      failure ??= damageFound(listing);
    }
  }
  return failure;
}

export async function showFrames(path: string, options: ViewOptions): Promise<void> {
  await using frames = await inspectFrames(path, options);
  let shownFile: string | undefined;
  const failure = printListing(frames, options, (frame) => {
    const { file, offset, timeMs, bytes, segmentHeader } = frame;
    if (options.json) {
      const place = { file, offset, time: timeOf(timeMs) };
      return printJson({
        type: "frame",
        ...place,
        ...frameJson(frame),
        hex: bytes.toString("hex"),
      });
    }
    if (shownFile !== file) stdout.write(`${paint("bold", escapeControls(shownFile = file))}\n`);
    if (segmentHeader) {
      stdout.write(`${paint("cyan", "header at offset 0")}: two copies\n`);
      printHex(segmentHeader);
    }
    stdout.write(`${paint("cyan", `frame at offset ${offset}`)}: ${frameText(frame)}\n`);
    printHex(bytes, offset);
  });
  if (failure) throw failure;
}
