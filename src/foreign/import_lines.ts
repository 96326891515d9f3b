// Another system's log as the JSON Lines that `import` reads.
import { shellPath, WalError } from "../errors.ts";
import { findLog } from "./detect.ts";
import type { Fields } from "./format.ts";
import { type ForeignReadOptions, readLog } from "./replay.ts";

const CHUNK_CHARACTERS = 256 * 1024;

export interface ForeignImportOptions
  extends Pick<ForeignReadOptions, "format" | "onDamage" | "onWarning"> {
  /** Take each record as an entry, even where the log could be taken as rows. */
  asEntries?: boolean;
  /** Told of what the log holds and an import cannot. */
  onOmission?(message: string): void;
}

function* entryLines(records: Iterable<Fields>, topic: string): Generator<Fields> {
  for (const fields of records) {
    const timeMs = fields.timestamp as number | undefined;
    // The store's times end in the year 2254.
    const time = timeMs !== undefined && Math.abs(timeMs) < 8e12
      ? new Date(timeMs).toISOString()
      : undefined;
    const own = typeof fields.time === "string" && /^2[01]\d\d-/.test(fields.time)
      ? fields.time
      : undefined;
    yield { type: "entry", time: time ?? own, topic, data: JSON.stringify(fields) };
  }
}

function* chunksOf(lines: Iterable<Fields>): Generator<Buffer> {
  let text = "";
  for (const line of lines) {
    text += `${JSON.stringify(line)}\n`;
    if (text.length < CHUNK_CHARACTERS) continue;
    yield Buffer.from(text);
    text = "";
  }
  if (text) yield Buffer.from(text);
}

export function importLinesOf(path: string, options: ForeignImportOptions): Generator<Buffer> {
  const { name, format, location } = findLog(path, options);
  if (!format.importAs && !options.asEntries) {
    const message =
      `the records of ${location.system}'s log are changes to pages, and mean nothing as ` +
      `rows; to keep the list of them as entries, name a topic, as in \`walctl import STORE ${
        shellPath(path)
      } --topic log\``;
    throw new WalError("invalid", message, { file: path });
  }
  let most: number | undefined;
  // Later passes stop where the first did, and say nothing that it has said.
  function* records(): Generator<Fields> {
    const quiet = { onDamage: options.onDamage && (() => {}), onWarning: undefined };
    let count = 0;
    for (
      const { fields } of readLog(path, {
        ...options,
        ...most === undefined ? {} : quiet,
        format: name,
      })
    ) {
      if (count++ === most) return;
      yield fields;
    }
    most ??= count;
  }
  const warn = options.onOmission ?? (() => {});
  const omission = format.importOmission?.(location);
  if (omission) warn(omission);
  if (format.importAs === "itself") return chunksOf(records());
  const asRows = !options.asEntries && typeof format.importAs === "function"
    ? format.importAs
    : undefined;
  return chunksOf(asRows?.({ records, warn }) ?? entryLines(records(), name));
}
