// Two more witnesses of where the log ends, beside those in the table of tail.ts:
//
// - Within one boot the kernel keeps what it was given, so the head's acknowledged point must be
//   there, synced or not. That does not hold once a sync may have failed.
// - A rewrite makes the old head void, so until there is a new one the control file says where the
//   new files end.
import { filesTag } from "../format/control.ts";
import type { Head } from "../format/head.ts";
import type { Point } from "../format/position.ts";
import { findTail, type Tail, type TailInput, UNKNOWN_BACKLOG_BYTES } from "./tail.ts";
import type { RewrittenEnd } from "../format/versions.ts";

function fallsShort({ head: { acked } }: Tail, point: Point): boolean {
  return acked.lsn < point.lsn || acked.serial < point.serial;
}

/** The end that the latest rewrite recorded, if the files are still of that generation. */
export function rewrittenEnd(
  { control, lone }: Pick<TailInput, "control" | "lone">,
): RewrittenEnd | undefined {
  const end = control.versions?.end;
  const applies = end && !lone && end.filesTag === filesTag(control) &&
    end.sequence >= control.start.sequence;
  return applies ? end : undefined;
}

function headOf({ point, sequence, firstLsn, salt, sealed }: RewrittenEnd, found: Head): Head {
  const place = { sequence, firstLsn, salt, sealed, acked: point, durable: point };
  return { ...found, ...place, reserved: 0, backlogBytes: UNKNOWN_BACKLOG_BYTES };
}

export function findWitnessedTail(input: TailInput): Tail {
  const tail = findTail(input);
  const { head } = input;
  if (!head) {
    const end = rewrittenEnd(input);
    if (!end || !fallsShort(tail, end.point)) return tail;
    return findTail({ ...input, head: headOf(end, tail.head) });
  }
  const isSameBoot = head.bootId !== 0 && head.bootId === input.bootId;
  if (!isSameBoot || head.doubt || !fallsShort(tail, head.acked)) return tail;
  const strict = findTail({ ...input, head: { ...head, durable: head.acked } });
  if (strict.head.sequence !== head.sequence) return strict;
  return { ...strict, head: { ...strict.head, durable: head.durable } };
}
