// What tables and tools are given to write with.
import type { Origin } from "../format/body.ts";
import type { Log } from "../log.ts";
import type { LogWriter } from "./writer.ts";

/** Who is asking, and as of when. A call without one gets an empty context. */
export interface OperationContext {
  /** Logged with what the call writes. */
  principal?: string;
  requestId?: string;
  /** Reads see the store as it was when this snapshot was taken. */
  snapshot?: { readonly lsn: number };
}

declare const granted: unique symbol;

/** Permission to write. Only the write gate can make one, so a change without it does not compile. */
export interface WritePermit {
  readonly [granted]: true;
  readonly origin: Origin | undefined;
}

/** Runs under the write lock, with the log caught up and recovered. It must not wait for anything. */
export type Job<T> = (writer: LogWriter) => T;

export interface LogAccess {
  readonly log: Log;
  permit(context?: OperationContext): WritePermit;
  /**
   * Runs the job in the next group commit, and resolves when that is acknowledged. A job that throws
   * before it adds anything fails alone.
   */
  write<T>(permit: WritePermit, job: Job<T>): Promise<T>;
  /** As `write`, but it blocks for the lock and commits at once. */
  writeNow<T>(permit: WritePermit, job: Job<T>): T;
  /**
   * A job that adds entries calls this first. It throws if `when-full` refuses them or makes them
   * wait. Otherwise it returns about how many bytes to add before asking again.
   */
  requireRoom(writer: LogWriter): number;
  /** Runs `work` after the queued writes, and holds back the later ones until it ends. */
  withExclusivePages<T>(work: () => Promise<T>): Promise<T>;
  /**
   * Says that the next write has a snapshot open. `release` is called if something ahead of that
   * write needs the page file to itself. Call the result when the write has ended.
   */
  markSnapshot(release: () => void): () => void;
  /** Refuses all further writes, after a failed sync of any of the store's files. */
  poison(error: unknown): void;
}
