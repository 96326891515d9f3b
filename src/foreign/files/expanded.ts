// Reading for a format whose rotated files may have been compressed whole.
import type { Flaw, Member, Step } from "../format.ts";
import { codecOf, expandFile, expandPart } from "./compression.ts";
import type { FileReading, Place } from "./file_by_file.ts";
import { type LogFile, type OpenFiles, readHead } from "./log_file.ts";

/** The first bytes of what a file holds, expanded if it is compressed. */
export function contentHead(path: string, length: number): Buffer {
  const head = readHead(path, length);
  const codec = codecOf(path, head);
  const content = codec && expandFile(path, codec);
  return content instanceof Buffer ? content.subarray(0, length) : head;
}

/** Opens a file as its content. If only a part of that can be had, `failure` says why. */
export function openExpanded(files: OpenFiles, path: string): { file: LogFile; failure?: string } {
  const codec = files.replaced.has(path) ? undefined : codecOf(path, readHead(path, 4));
  const content = codec && expandFile(path, codec);
  if (typeof content !== "string") return { file: files.open(path, content) };
  return { file: files.open(path, expandPart(path, codec!)), failure: content };
}

export class ExpandedReading implements FileReading {
  readonly ifMissing = {};
  #failure: string | undefined;

  constructor(
    private readonly files: OpenFiles,
    private readonly readContent: FileReading["read"],
  ) {}

  open({ path }: Member): LogFile {
    const { file, failure } = openExpanded(this.files, path);
    this.#failure = failure;
    return file;
  }

  *read(file: LogFile, place: Place): Generator<Step> {
    const description = this.#failure;
    this.#failure = undefined;
    yield* this.readContent(file, description ? { ...place, isLast: false } : place);
    if (!description || file.patches.some(({ source }) => !(source instanceof Uint8Array))) return;
    const at = { file: file.path, offset: file.size, end: file.size };
    const cost = { salvage: "on-request", loss: { records: Infinity, isExact: false } } as const;
    yield {
      severity: "damage",
      kind: "bad-compression",
      ...at,
      description,
      ...cost,
    } satisfies Flaw;
  }
}
