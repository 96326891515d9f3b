// How copies of a segment are related: a file to the version that its store last wrote, and the
// frames of one copy to those of another.
import { cipherOf, type Control } from "../format/control.ts";
import type { FrameHeader } from "../format/frame.ts";
import type { SegmentHeader, SegmentName } from "../format/segment_header.ts";
import { unlistedErasure, versionOf } from "../format/versions.ts";
import type { Relation } from "./relation.ts";

/** Whether the segment is of this store, under the key that the store has now. */
export function belongsTo(control: Control, header: SegmentHeader): boolean {
  return header.storeId === control.storeId && header.cipher === cipherOf(control) &&
    header.generations.key === control.generations.key;
}

export function isNamedRightly(header: SegmentHeader, name: SegmentName): boolean {
  return header.sequence === name.sequence && header.firstLsn === name.firstLsn;
}

/** How a segment file is related to the version that the store's control file calls current. */
export function relateToCurrent(control: Control, header: SegmentHeader): Relation {
  if (!belongsTo(control, header)) return "diverged";
  const current = versionOf(control, header.sequence);
  if (!current) return "same";
  const [, rewrite, history, salt] = current;
  const { generations } = header;
  if (generations.rewrite < rewrite) return "ancestor";
  // A restore, and a rewrite by the first release, make later versions without recording them.
  const isLater = generations.rewrite > rewrite || generations.history > history;
  return isLater || salt === 0 || salt === header.salt ? "same" : "diverged";
}

/** How a sealed segment, whose seal has this checksum, is related to the one that `next` followed. */
export function relateToNext(header: SegmentHeader, seal: number, next: SegmentHeader): Relation {
  const areNeighbours = next.storeId === header.storeId && next.sequence === header.sequence + 1;
  if (!next.link || !areNeighbours) return "unknown";
  if (next.link === seal) return "same";
  // The first release's repair of a lone file raises no generation, and gives it a new time.
  const isLater = header.generations.rewrite > next.generations.rewrite ||
    (!header.link && header.createdUs > next.createdUs);
  return isLater ? "descendant" : "diverged";
}

/** A segment of another copy of the store, and what is known of where it lies. */
export interface CopiedSegment {
  header: SegmentHeader | undefined;
  sequence: number;
  control: Control;
  /** Whether the copy is a whole store, whose segments are as new as its control file. */
  isWholeStore: boolean;
}

/**
 * False only if it can be shown that the copy's segment has been through every erasure that the
 * store's has. `ownRewrite` is the generation in the store's own file, where that can be read.
 */
export function mayHoldErased(own: Control, copy: CopiedSegment, ownRewrite = Infinity): boolean {
  const { header, sequence, control } = copy;
  const theirs = Math.max(
    copy.isWholeStore ? control.generations.rewrite : 0,
    header?.generations.rewrite ?? 0,
  );
  if (theirs < unlistedErasure(own) && theirs < ownRewrite) return true;
  const [, , , salt, erasure = 0] = versionOf(own, sequence) ?? [];
  if (erasure === 0 || header?.salt === erasure || header?.salt === salt) return false;
  // Generations alone prove nothing here, since a plain copy may have erased other entries.
  const isCurrent = header ? relateToCurrent(control, header) === "same" : copy.isWholeStore;
  return !isCurrent || versionOf(control, sequence)?.[4] !== erasure;
}

/** A frame, and the salt of the segment in which it lies. */
export interface SaltedFrame {
  frame: Pick<FrameHeader, "firstLsn" | "timeUs" | "bodyChecksum" | "checksum">;
  salt: number | undefined;
}

/**
 * How two frames with the same serial are related. Copies that have parted never write the same
 * frame again, so "same" also proves that everything before it was written before they parted.
 */
export function relateFrames(a: SaltedFrame, b: SaltedFrame): Relation {
  if (a.salt === b.salt) return a.frame.checksum === b.frame.checksum ? "same" : "diverged";
  // A rewrite keeps a frame's numbers and time. Its body changes if an entry in it is erased.
  const isSame = a.frame.firstLsn === b.frame.firstLsn && a.frame.timeUs === b.frame.timeUs;
  return isSame ? "same" : "diverged";
}
