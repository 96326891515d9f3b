// The reader of a log whose records never span files. A format supplies only the reading of one file.
import { hasCode } from "../../errors.ts";
import type { Flaw, Location, LogReader, Member, Step } from "../format.ts";
import { hasBytes, statOf } from "./listing.ts";
import type { LogFile, OpenFiles } from "./log_file.ts";

/** Where the reading of a file stands. */
export interface Place {
  log: Location;
  member: Member;
  /** The reading starts here, and leaves this after the last record that it has dealt with. */
  offset: number;
  /** No later file has any bytes, so a failure at the end of this one may be a torn tail. */
  isLast: boolean;
  /** The end of this file has been searched before, and a follower only wants what is new. */
  isPolling: boolean;
}

export interface FileReading {
  read(file: LogFile, place: Place): Iterable<Step>;
  /** By default a file is read as it lies on the disk. */
  open?(member: Member): LogFile;
  /** What a missing file means. */
  ifMissing: Pick<Flaw, "onStart" | "salvage">;
  /** Each file's number is one more than the last one's, so a follower can tell if it has missed any. */
  isNumberedInOrder?: boolean;
  /** Called where the next file does not follow on from the last one that was read. */
  onBreak?(): void;
}

/** Polls between two full searches of a log's end, which can be many megabytes of zeros. */
const POLLS_PER_SEARCH = 50;

export class FileByFile implements LogReader {
  #file: LogFile | undefined;
  #place: Place | undefined;
  #polls = 0;
  #nextRank = Infinity;

  constructor(private readonly files: OpenFiles, private readonly reading: FileReading) {}

  *read(log: Location): Generator<Step> {
    const place = this.#place;
    if (!place) yield* log.flaws ?? [];
    const later = log.members.filter((member) => !place || this.#comesNext(member, place));
    const last = later.findLastIndex((member) => this.#holdsBytes(member));
    if (place && this.#file) {
      this.#file.refresh();
      if (this.#file.size < place.offset) place.offset = 0;
      place.isLast = last < 0 && !log.continues;
      place.isPolling = place.isLast && ++this.#polls % POLLS_PER_SEARCH !== 0;
      yield* this.reading.read(this.#file, place);
    }
    if (place && this.reading.isNumberedInOrder && later[0]?.rank > this.#nextRank) {
      this.reading.onBreak?.();
      const description =
        `${log.system} removed the files before this one before they could be read`;
      yield {
        severity: "notice",
        kind: "removed-file",
        file: later[0].path,
        offset: 0,
        end: 0,
        description,
      };
    }
    for (const [index, member] of later.entries()) {
      // The owner may make its next file before it has finished with the present one.
      if (index > last && !member.missing) continue;
      yield* this.#readMember(log, member, index >= last && !log.continues);
    }
    const rank = this.#place?.member.rank ?? -Infinity;
    this.#nextRank = later.find((member) => member.rank > rank)?.rank ?? rank + 1;
  }

  #holdsBytes(member: Member): boolean {
    return this.files.replaced.has(member.path) || hasBytes(member);
  }

  /** A later file, or a new file that has taken the name of the present one. */
  #comesNext(member: Member, { member: present }: Place): boolean {
    if (member.path !== present.path) return member.rank > present.rank;
    const inode = this.#file?.inode;
    return !!inode && inode !== (statOf(member.path)?.ino ?? inode);
  }

  *#readMember(log: Location, member: Member, isLast: boolean): Generator<Step> {
    if (this.#file) this.files.close(this.#file);
    this.#file = undefined;
    this.#place = { log, member, offset: 0, isLast, isPolling: false };
    const at = { file: member.path, offset: 0, end: 0 };
    if (member.missing) {
      const { description, onStart = this.reading.ifMissing.onStart } = member.missing;
      this.reading.onBreak?.();
      yield {
        severity: "damage",
        kind: "missing-file",
        ...at,
        description,
        ...this.reading.ifMissing,
        onStart,
      };
      return;
    }
    try {
      this.#file = this.reading.open?.(member) ?? this.files.open(member.path);
    } catch (error) {
      if (!hasCode(error, "ENOENT")) throw error;
      this.reading.onBreak?.();
      const description = `${log.system} removed the file before it could be read`;
      yield { severity: "notice", kind: "removed-file", ...at, description };
      return;
    }
    yield* this.reading.read(this.#file, this.#place);
  }
}

/** The flaw for a failure that nothing sound follows in its file. */
export function endFlaw(
  file: LogFile,
  place: Place,
  offset: number,
  reason: string,
): Pick<Flaw, "severity" | "kind" | "file" | "offset" | "end" | "description"> {
  const at = { file: file.path, offset, end: file.size };
  return place.isLast
    ? {
      severity: "torn",
      kind: "torn-tail",
      ...at,
      description: `the log has a torn tail: ${reason}`,
    }
    : {
      severity: "damage",
      kind: "bad-record",
      ...at,
      description: `${reason}, and later files go on`,
    };
}
