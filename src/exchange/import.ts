// An import is one transaction: the input is spooled as it is read, and takes the lock at its end.
import { Importer } from "./importer.ts";
import { amended, isKind, WalError } from "../errors.ts";
import { checkName } from "../limits.ts";
import type { OperationContext } from "../log/mod.ts";
import type { Engine } from "../engine/mod.ts";
import { type Bytes, Tables, toBuffer } from "../tables/mod.ts";
import { type FormatReader, type ImportSink, INCOMPLETE, type Omissions } from "./format.ts";
import type { ExchangeFormat } from "./format_names.ts";
import { checkFormat, detectFormat, FORMATS } from "./formats.ts";
import { BAD_LINE, type JsonLine, lineError } from "./json/line.ts";
import { readJsonLines } from "./json/lines.ts";

/** How every line of an export in our own format starts. */
const EXPORT_LINE_START = '{"type":';
const PARTIAL_EXPORT = "export the store again, or take what there is with `{ skipDamaged }`";

export interface ImportOptions extends OperationContext {
  /** By default the first line decides. */
  format?: ExchangeFormat;
  /** Puts all entries in this topic, in place of their own. */
  topic?: string;
  /** What messages call the input, such as a file's name. */
  name?: string;
  /** Import the good lines and skip the bad ones. Without this, one bad line fails the import. */
  skipDamaged?: boolean;
  /** Told of each line that `skipDamaged` skips. */
  onSkipped?: (error: WalError) => void;
  /** Checked between chunks. An import that is aborted changes nothing. */
  signal?: AbortSignal;
}

export interface ImportReport extends Omissions {
  /** Undefined if it was not given and the input was empty. */
  format: ExchangeFormat | undefined;
  entries: number;
  puts: number;
  deletes: number;
  blocks: number;
  cursors: number;
  /** The number of a last line that was cut off, and so skipped. */
  cutOffLine?: number;
  /** How many bad lines were skipped. */
  skipped: number;
  lastLsn: number;
}

function readNamingLine(reader: FormatReader, line: JsonLine): void {
  try {
    reader.read(line);
  } catch (error) {
    if (!isKind(error, "invalid") && !isKind(error, "limit")) throw error;
    throw error.code === BAD_LINE ? error : line.error(error.message, error.kind);
  }
}

async function readInput(
  input: AsyncIterable<Buffer>,
  sink: ImportSink,
  { name = "the input", skipDamaged, onSkipped }: ImportOptions,
  report: ImportReport,
): Promise<void> {
  let reader: FormatReader | undefined;
  let last: JsonLine | undefined;
  let firstSkipped: WalError | undefined;
  const onBadLine = !skipDamaged ? undefined : (error: WalError, number: number): void => {
    report.skipped++;
    firstSkipped ??= error;
    reader?.skippedLine?.(number);
    onSkipped?.(error);
  };
  const onCutOff = (number: number, start: string): void => {
    const followsExport = last?.has("type") && EXPORT_LINE_START.startsWith(start);
    // A log ends in part of a line after any crash, but an export does only if more is missing.
    if (
      followsExport ||
      (start.startsWith(EXPORT_LINE_START) && (report.format ?? "walctl") === "walctl")
    ) {
      const error = lineError(name, number, `the export is cut off here; ${PARTIAL_EXPORT}`);
      if (!onBadLine) throw error;
      onBadLine(error, number);
    } else report.warnings.push(`skipped line ${number} of ${name}, the last, which is cut off`);
    report.cutOffLine = number;
  };
  await readJsonLines(input, { name, onCutOff, onBadLine }, (line) => {
    if (line.fields.type === INCOMPLETE) {
      throw line.error(`the export failed here, so the rest is missing; ${PARTIAL_EXPORT}`);
    }
    reader ??= FORMATS[report.format ??= detectFormat(line)].reader(sink, report);
    readNamingLine(reader, line);
    last = line;
  });
  // Input with no good line at all is not damaged, but something else.
  if (firstSkipped && !last) throw amended(firstSkipped, "no line could be imported");
  reader?.finish?.();
}

async function* buffersOf(
  source: Iterable<Bytes> | AsyncIterable<Bytes>,
  signal: AbortSignal | undefined,
): AsyncGenerator<Buffer> {
  // A string and a byte array are iterable too, but whoever passes one means the whole input.
  const chunks = typeof source === "string" || source instanceof Uint8Array ? [source] : source;
  if (!(Symbol.iterator in Object(chunks) || Symbol.asyncIterator in Object(chunks))) {
    throw new WalError("invalid", "the source of an import must be an iterable of byte chunks");
  }
  signal?.throwIfAborted();
  for await (const chunk of chunks) {
    signal?.throwIfAborted();
    yield toBuffer("a chunk", chunk);
  }
  signal?.throwIfAborted();
}

/** Imports all of the input or none of it, apart from the lines that `skipDamaged` skips. */
export async function runImport(
  engine: Engine,
  source: Iterable<Bytes> | AsyncIterable<Bytes>,
  options: ImportOptions,
): Promise<ImportReport> {
  checkFormat(options.format);
  if (options.topic !== undefined) checkName("topic", options.topic);
  const counts = { entries: 0, puts: 0, deletes: 0, blocks: 0, cursors: 0, skipped: 0 };
  const omissions = { rolledBack: 0, unfinished: 0, warnings: [] };
  const report: ImportReport = { format: options.format, ...counts, ...omissions, lastLsn: 0 };
  const transaction = engine.component(Tables).begin(options);
  let importer: Importer | undefined;
  try {
    importer = new Importer(engine, transaction, options, report);
    await readInput(buffersOf(source, options.signal), importer, options, report);
    await importer.commit();
    return report;
  } finally {
    importer?.close();
    transaction.abort();
  }
}
