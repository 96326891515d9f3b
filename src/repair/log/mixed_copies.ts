// Doubts that remain where the head and the segments may come from two copies of the store, and
// nothing says which of them is the stranger.
import { inSegment } from "../../lineage/mod.ts";
import { lsnRange } from "../../errors.ts";
import { type Log, relateToCurrent } from "../../log/mod.ts";
import { readSegmentHeader } from "../../source/mod.ts";
import type { Doubt } from "../plan.ts";
import type { LogRepair } from "./loss_planner.ts";

/** If the head and the newest segment come from two copies, the head may be the stranger. */
export function newestInDoubt(log: Log): Doubt | undefined {
  const { storedHead: head, damage } = log;
  const names = log.segments().filter(({ sequence }) => sequence === head?.sequence);
  if (!head || damage?.code !== "foreign-segment" || names.length !== 1) return undefined;
  const header = readSegmentHeader(log.disk, log.segmentPath(names[0]));
  const isOfThisStore = header?.sequence === head.sequence &&
    relateToCurrent(log.control, header) === "same";
  if (!isOfThisStore) return undefined;
  const { firstLsn } = header;
  const description = `${lsnRange(firstLsn, undefined)}, and any row: the head and the newest ` +
    "segment come from two copies of the store, and nothing says where this one ended";
  return { records: undefined, firstLsn, description };
}

/**
 * The head says that the log ends in an open segment, and that segment ends just there, yet another
 * follows it. Either the head is old and the seal is lost, or the later segment is a copy's.
 */
export function successorInDoubt(log: Log, { copied }: LogRepair): Doubt | undefined {
  const head = log.storedHead;
  if (!head || head.sealed || head.bootId !== log.disk.bootId()) return undefined;
  const own = log.segments().find(({ sequence }) => sequence === head.sequence);
  const next = log.segments().find(({ sequence }) => sequence > head.sequence);
  // A copy that has the frames between the two shows that they belong together.
  if (!own || !next || copied.some(({ from }) => from.serial === head.acked.serial)) {
    return undefined;
  }
  const { offset } = head.acked;
  const endsThere = inSegment(
    log,
    own,
    (segment) =>
      segment.salt === head.salt && segment.size >= offset && segment.isZero(offset, segment.size),
  );
  if (!endsThere) return undefined;
  const { firstLsn, name } = next;
  const description = `${lsnRange(firstLsn, undefined)}, and any row: the head says that the log ` +
    `ends before ${name}; if that file came from a copy of the store, move it out and repair again`;
  return { records: undefined, firstLsn, description };
}
