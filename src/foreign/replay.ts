// Gives a log's records in order, and follows a log that is being written.
import { setTimeout as sleep } from "node:timers/promises";
import type { Problem } from "../inspect/mod.ts";
import { shellPath, WalError } from "../errors.ts";
import { detect, findLog, type ForeignOptions, type FoundLog, stepsOf } from "./detect.ts";
import { openExpanded } from "./files/expanded.ts";
import { OpenFiles } from "./files/log_file.ts";
import type { DecodedRecord, Fields, Flaw, LogFormat, Step, Stretch } from "./format.ts";
import { problemOfFlaw } from "./verify.ts";

const POLL_MS = 50;
const MOST_STORED_BYTES = 64 * 1024;

export interface ForeignReadOptions extends ForeignOptions {
  /** Inclusive bounds on `position`. PostgreSQL's may also be written as "0/1500028". */
  from?: number | string;
  to?: number | string;
  /** Only the records whose `text` matches. It is applied before `last`. */
  grep?: RegExp;
  /** Only the last so many. */
  last?: number;
  /** Go on past damage, and tell this function. By default damage is thrown. */
  onDamage?(problem: Problem): void;
  /** Told of a torn tail, and of versions and record types that walctl does not know. */
  onWarning?(warning: Problem): void;
  /** Include the content of etcd's authentication requests, which may hold passwords. */
  showSecrets?: boolean;
  /** Give each record its `stored` bytes. */
  withBytes?: boolean;
}

export class ForeignRecord {
  /** The frame, sequence, index, LSN or id. Where a format has none, records count from 1. */
  readonly position: number;
  readonly file: string;
  /** Where the record, or the batch that holds it, starts in `file`. */
  readonly offset: number;
  /** How many bytes of the log it takes. */
  readonly bytes: number;
  /** As `walctl replay --json` prints them. */
  readonly fields: Record<string, unknown>;
  /** With `withBytes`: up to 64 KiB of the file, from `offset` to the end of the record or its batch. */
  stored?: Buffer;
  readonly #describe: (fields: Fields) => string;

  /** @internal */
  constructor(file: string, record: DecodedRecord, describe: (fields: Fields) => string) {
    this.position = record.position;
    this.file = file;
    this.offset = record.offset;
    this.bytes = record.bytes;
    this.fields = record.fields;
    this.#describe = describe;
  }

  /** One readable line, with no control characters. */
  get text(): string {
    return this.#describe(this.fields);
  }
}

export function damageError(log: FoundLog, flaw: Flaw): WalError {
  const { file, offset, kind, message } = problemOfFlaw(flaw);
  const advice = `mend it with \`walctl repair ${
    shellPath(log.path)
  }\`, with \`{ from }\` if you have a copy`;
  return new WalError("damaged", `${message}; ${advice}`, { file, offset, code: kind });
}

function boundOf(format: LogFormat, name: string, bound: number | string): number {
  const text = String(bound);
  const position = /^\d+$/.test(text) ? Number(text) : format.parsePosition?.(text);
  if (position !== undefined) return position;
  throw new WalError("invalid", `"${name}" must be a ${format.positionName} number, not "${text}"`);
}

/** Reads through a file of its own, since a reader's window must stay where it is. */
function storedBytes(log: FoundLog, step: Stretch, record: DecodedRecord): Buffer {
  const files = new OpenFiles();
  try {
    const file = log.format.mayBeCompressed
      ? openExpanded(files, step.file).file
      : files.open(step.file);
    const length = record.batchEnd === undefined ? record.bytes : record.batchEnd - record.offset;
    return Buffer.from(file.bytes(record.offset, Math.min(length, MOST_STORED_BYTES)));
  } finally {
    files.closeAll();
  }
}

/** Gives a function that picks the wanted records out of steps. */
function selector(
  log: FoundLog,
  options: ForeignReadOptions,
): (steps: Iterable<Step>) => Generator<ForeignRecord> {
  const { format } = log;
  const { grep, onDamage, onWarning } = options;
  const from = boundOf(format, "from", options.from ?? 0);
  const to = options.to === undefined ? Infinity : boundOf(format, "to", options.to);
  let isPastEnd = false;
  return function* (steps) {
    for (const step of steps) {
      if (!step.severity) {
        for (const decoded of step.count > 0 ? step.records() : []) {
          // A position can go back, as etcd's does after an election, so we read on to the end.
          isPastEnd = decoded.position >= to;
          if (decoded.position < from || decoded.position > to) continue;
          const record = new ForeignRecord(step.file, decoded, format.describe);
          if (grep && record.text.search(grep) < 0) continue;
          const isSecret = decoded.isSecret && !options.showSecrets;
          if (options.withBytes && !isSecret) record.stored = storedBytes(log, step, decoded);
          yield record;
        }
      } else if (isPastEnd) continue;
      else if (step.severity !== "damage") onWarning?.(problemOfFlaw(step));
      else if (onDamage) onDamage(problemOfFlaw(step));
      else throw damageError(log, step);
    }
  };
}

function* lastOf<T>(items: Iterable<T>, count: number | undefined): Generator<T> {
  if (count === undefined) return yield* items;
  const ring: T[] = [];
  let seen = 0;
  for (const item of items) if (count > 0) ring[seen++ % count] = item;
  for (let at = seen - ring.length; at < seen; at++) yield ring[at % count];
}

export function readLog(path: string, options: ForeignReadOptions): Generator<ForeignRecord> {
  const log = findLog(path, options);
  return lastOf(selector(log, options)(stepsOf(log, undefined, options)), options.last);
}

/** Each item is the records that have come since the one before. Read it before asking for the next. */
export async function* followLog(
  path: string,
  options: ForeignReadOptions & { signal?: AbortSignal },
): AsyncGenerator<Iterable<ForeignRecord>> {
  const log = findLog(path, options);
  // An end in the middle of a record is only a write that is under way.
  const onWarning = (warning: Problem) =>
    warning.kind === "torn-tail" || options.onWarning?.(warning);
  const select = selector(log, { ...options, onWarning });
  const files = new OpenFiles();
  const reader = log.format.reader(files, options);
  try {
    yield lastOf(select(reader.read(log.location)), options.last);
    while (!options.signal?.aborted) {
      await sleep(POLL_MS);
      // For a moment during a rotation there may be no log, and a listing may have holes.
      const { location } = detect(path, { format: log.name }) ?? {};
      yield location ? select(reader.read(location)) : [];
    }
  } finally {
    files.closeAll();
  }
}
