// Finds which system's log a path is, and reads it.
import { WalError } from "../errors.ts";
import { KIB } from "../limits.ts";
import { contentHead } from "./files/expanded.ts";
import { statOf } from "./files/listing.ts";
import { OpenFiles } from "./files/log_file.ts";
import { isLockedHere } from "./files/owner.ts";
import type { Location, LogFormat, Step } from "./format.ts";
import { type ForeignFormat, FORMATS } from "./formats.ts";

const HEAD_BYTES = 32 * KIB;
const NAMES = Object.keys(FORMATS) as ForeignFormat[];

export interface ForeignOptions {
  /** By default the content decides. Give it for a file that is too damaged to tell. */
  format?: ForeignFormat;
}

/** A log whose format is known. */
export interface FoundLog {
  path: string;
  name: ForeignFormat;
  format: LogFormat;
  location: Location;
}

function formatOfFile(path: string): ForeignFormat | undefined {
  // Only SQLite keeps locks on a file that can be named here, and opening it would drop them.
  if (isLockedHere(path)) return "sqlite";
  const head = contentHead(path, HEAD_BYTES);
  return NAMES.find((name) => FORMATS[name].recognises(head)) ??
    NAMES.find((name) => FORMATS[name].claims?.(path));
}

/** Read as another format, a sound log would be all damage, and a repair would empty it. */
function refuseOtherFormat(path: string, given: ForeignFormat): void {
  if (isLockedHere(path)) return;
  const head = contentHead(path, HEAD_BYTES);
  const found = NAMES.filter((name) => FORMATS[name].recognises(head));
  if (found.length === 0 || found.includes(given)) return;
  throw new WalError("invalid", `${path} is a log of the ${found[0]} format, not ${given}`, {
    file: path,
  });
}

/** Undefined if nothing at `path` looks like a log of these formats. */
export function detect(path: string, { format: given }: ForeignOptions = {}): FoundLog | undefined {
  if (given !== undefined && !NAMES.includes(given)) {
    throw new WalError("invalid", `the format must be one of ${NAMES.join(", ")}, not "${given}"`);
  }
  const stat = statOf(path);
  if (stat?.isFile()) {
    const name = given ?? formatOfFile(path);
    if (given) refuseOtherFormat(path, given);
    return name && { path, name, format: FORMATS[name], location: FORMATS[name].findAt(path) };
  }
  for (const name of !stat?.isDirectory() ? [] : given ? [given] : NAMES) {
    const location = FORMATS[name].findIn(path);
    if (location) return { path, name, format: FORMATS[name], location };
  }
  return undefined;
}

export function findLog(path: string, options: ForeignOptions = {}): FoundLog {
  const found = detect(path, options);
  if (found) return found;
  const message = !statOf(path)
    ? `there is nothing at ${path}`
    : options.format
    ? `there is no ${options.format} log in ${path}; name the file itself`
    : `${path} is not a log of a format that walctl knows; if it is too damaged to tell, name its format with \`{ format }\``;
  throw new WalError("not-a-store", message, { file: path });
}

/** Reads a log once, from its start. The files are closed at the end, and their patches stay. */
export function* stepsOf(
  { format, location }: FoundLog,
  files: OpenFiles = new OpenFiles(),
  options: { showSecrets?: boolean } = {},
): Generator<Step> {
  try {
    yield* format.reader(files, options).read(location);
  } finally {
    files.closeAll();
  }
}
