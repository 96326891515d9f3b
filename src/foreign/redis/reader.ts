// Reads the files of a Redis or Valkey log. A transaction, from MULTI to EXEC, is sound or lost whole.
import { isUtf8 } from "node:buffer";
import { KIB } from "../../limits.ts";
import { endFlaw, type FileReading, type Place } from "../files/file_by_file.ts";
import { type LogFile, type OpenFiles, patchOf } from "../files/log_file.ts";
import type { Correction, DecodedRecord, Fields, Flaw, Step, Stretch } from "../format.ts";
import { timeText } from "../decode/fields.ts";
import { Commands, CR, DOLLAR, HASH, LF, STAR } from "./commands.ts";
import { nearNames } from "./names.ts";
import { endOfSnapshot, snapshotCorrections, startsSnapshot } from "./snapshot.ts";

const STRETCH_BYTES = 64 * KIB;
/** `*1\r\n$4\r\nEXEC\r\n`. */
const SHORTEST_COMMAND = 14;
const BYTE_NAMES = { [STAR]: "*", [DOLLAR]: "$", [CR]: "CR", [LF]: "LF", [HASH]: "#" };

/** What earlier commands and notes say about the next command. */
interface Context {
  position: number;
  db: number;
  timeMs?: number;
}

export class RedisReading implements FileReading {
  readonly ifMissing = { onStart: "refuses" } as const;
  readonly isNumberedInOrder = true;
  readonly #context: Context = { position: 1, db: 0 };
  #hasNamedUnknown = false;

  constructor(private readonly files: OpenFiles) {}

  *read(file: LogFile, place: Place): Generator<Step> {
    const commands = new Commands(file);
    if (place.offset === 0) {
      this.#context.db = 0;
      yield* this.#snapshot(commands, place);
    }
    while (place.offset < file.size) {
      const stretch = this.#stretch(commands, place.offset);
      if (stretch) {
        place.offset = stretch.end;
        yield stretch;
        if (commands.unknownName && !this.#hasNamedUnknown) {
          this.#hasNamedUnknown = true;
          const at = { file: file.path, offset: stretch.offset, end: stretch.end };
          yield {
            severity: "notice",
            kind: "unknown-record",
            ...at,
            description: `unknown command ${commands.unknownName}`,
          };
        }
        continue;
      }
      if (place.isPolling) return;
      const flaw = this.#flaw(commands, place);
      if (!flaw) continue;
      yield flaw;
      if (flaw.isCorrected) continue;
      if (flaw.severity === "torn") return;
      place.offset = flaw.end;
    }
  }

  *#snapshot(commands: Commands, place: Place): Generator<Step> {
    const { file } = commands;
    const isWholeFile = file.path.endsWith(".rdb");
    const head = file.bytes(0, 32);
    // A damaged magic is still followed by the name of the property that every snapshot starts with.
    if (
      !isWholeFile && !startsSnapshot(head) && !/(redis|valkey)-ver/.test(head.toString("latin1"))
    ) return;
    for (;;) {
      const sound = endOfSnapshot(file, isWholeFile);
      const end = place.offset = sound ?? (isWholeFile ? file.size : this.#firstCommand(commands));
      const at = { file: file.path, offset: 0, end };
      if (sound !== undefined) return yield { ...at, count: 0, records: () => [] };
      const flaw: Flaw = {
        severity: "damage",
        kind: "bad-snapshot",
        ...at,
        description: "the snapshot that the log starts from fails its checksum",
        onStart: "refuses",
        corrections: () => snapshotCorrections(file, end),
      };
      yield flaw;
      if (!flaw.isCorrected) return;
    }
  }

  /** Where a damaged snapshot ends: at the first command, or at the note of its time before it. */
  #firstCommand(commands: Commands): number {
    const offset = commands.search(0) ?? commands.file.size;
    const before = commands.file.bytes(Math.max(0, offset - 32), Math.min(offset, 32));
    return offset - (/#TS:\d+\r\n$/.exec(before.toString("latin1"))?.[0].length ?? 0);
  }

  /** Reads a command, a note or a whole transaction. It gives the number of commands, or -1. */
  #readUnit(commands: Commands, offset: number, context?: Context): number {
    for (let count = 0, isOpen = false;; offset = commands.end) {
      if (commands.read(offset)) return -1;
      const { kind } = commands;
      if (kind !== "note") count++;
      if (context && kind !== "command") updateContext(commands, offset, context);
      if (kind === "multi" && isOpen) {
        [commands.failedAt, commands.expected] = [offset, undefined];
        return -1;
      }
      isOpen = kind === "multi" || (isOpen && kind !== "exec");
      if (!isOpen) return count;
    }
  }

  #stretch(commands: Commands, offset: number): Stretch | undefined {
    const { file } = commands;
    const context = this.#context;
    const first = { ...context };
    let end = offset;
    while (end < file.size && end - offset < STRETCH_BYTES) {
      const { db } = context;
      const count = this.#readUnit(commands, end, context);
      if (count < 0) {
        context.db = db;
        break;
      }
      context.position += count;
      end = commands.end;
    }
    if (end === offset) return undefined;
    const records = () => recordsOf(new Commands(file), offset, end, { ...first });
    return { file: file.path, offset, end, count: context.position - first.position, records };
  }

  #flaw(commands: Commands, place: Place): Flaw | undefined {
    const { file } = commands;
    const { offset } = place;
    let failing = offset;
    while (!commands.read(failing) && (failing === offset || commands.kind !== "multi")) {
      failing = commands.end;
    }
    const isCut = commands.read(failing) === "cut" ||
      file.skipZeros(commands.failedAt) >= file.size;
    const endsInZeros = isCut && commands.failedAt < file.size;
    const { valueAt, damagedName } = commands;
    let next = commands.search(commands.read(failing) ? failing + 1 : failing);
    // If only the length were wrong, the value's line end would come before the next command.
    const isInValue = next !== undefined &&
      (next === valueAt || file.bytes(next - 2, 2).toString() !== "\r\n");
    if (isCut && isInValue) next = undefined;
    // The owner may have written the rest of this command while we searched.
    file.refresh();
    if (this.#readUnit(commands, offset) >= 0) return undefined;
    const end = next === undefined ? file.size : afterBrokenTransaction(commands, next);
    const inTransaction = failing > offset ? " in a transaction" : "";
    const isTorn = isCut && next === undefined;
    const description = isTorn
      ? failing >= file.size
        ? "a transaction has no EXEC"
        : `a command${inTransaction} is cut short`
      : `a command${inTransaction} has ${damagedName ? "a damaged name" : "broken framing"}`;
    return {
      ...isTorn
        ? endFlaw(file, place, offset, description)
        : { severity: "damage", kind: "bad-record", file: file.path, offset, end, description },
      onStart: isCut && !endsInZeros && place.isLast ? "stops" : "refuses",
      salvage: "on-request",
      loss: { records: Math.ceil((end - offset) / SHORTEST_COMMAND), isExact: false },
      corrections: () => this.#corrections(commands, failing),
    };
  }

  /** A mark or a line end has one legal value, so putting it back is no guess. */
  #corrections(commands: Commands, failing: number): Correction[] {
    if (!commands.read(failing)) return [];
    const { file, failedAt, expected } = commands;
    if (failedAt >= file.size) return [];
    if (commands.damagedName) {
      return nearNames(commands.damagedName).map((name) => ({
        patches: [patchOf(file.path, failedAt, Buffer.from(name, "latin1"))],
        description: `put back the name ${name} at offset ${failedAt}`,
      }));
    }
    const guesses: [offset: number, byte: number][] = expected ? [[failedAt, expected]] : [];
    if (failedAt === failing) guesses.push([failedAt, HASH]);
    // A CR that has turned into a digit is noticed only at the LF after it.
    else guesses.push([failedAt - 1, CR]);
    return guesses.flatMap(([offset, byte]) => {
      const patches = [patchOf(file.path, offset, Uint8Array.of(byte))];
      const holds = this.files.trying(patches, () => {
        if (commands.read(failing)) return false;
        if (commands.kind === "note" && file.bytes(failing, 4).toString() !== "#TS:") return false;
        return commands.end === file.size || commands.read(commands.end) !== "bad";
      });
      const name = BYTE_NAMES[byte as keyof typeof BYTE_NAMES];
      return holds ? { patches, description: `put back the ${name} at offset ${offset}` } : [];
    });
  }
}

/** If an EXEC comes before any MULTI, the commands up to it belong to a transaction that is broken. */
function afterBrokenTransaction(commands: Commands, next: number): number {
  for (
    let offset = next;
    !commands.read(offset) && commands.kind !== "multi";
    offset = commands.end
  ) {
    if (commands.kind === "exec") return commands.end;
  }
  return next;
}

function updateContext(commands: Commands, offset: number, context: Context): void {
  if (commands.kind === "select") {
    for (const argument of commands.argumentsAt(offset)) {
      context.db = Number(argument.toString()) || 0;
    }
  } else if (commands.kind === "note") {
    const seconds = /^#TS:(\d+)\r/.exec(commands.file.bytes(offset, 32).toString("latin1"))?.[1];
    if (seconds) context.timeMs = Number(seconds) * 1000;
  }
}

function* recordsOf(
  commands: Commands,
  offset: number,
  end: number,
  context: Context,
): Generator<DecodedRecord> {
  for (let next = offset; next < end && !commands.read(offset = next);) {
    next = commands.end;
    updateContext(commands, offset, context);
    if (commands.kind === "note") continue;
    const fields: Fields = { db: context.db };
    const words: string[] = [];
    let isText = true;
    for (const word of commands.argumentsAt(offset)) {
      if (!(isText = isUtf8(word))) break;
      words.push(word.toString());
    }
    if (isText) fields.command = words;
    else {fields.command_base64 = Array.from(commands.argumentsAt(offset), (word) =>
        word.toString("base64"));}
    if (context.timeMs !== undefined) fields.time = timeText(context.timeMs);
    yield { position: context.position++, offset, bytes: next - offset, fields };
  }
}
