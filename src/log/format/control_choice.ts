// Chooses between two sound copies of the control file that differ. After a crash the higher
// revision is right. A copy that came from elsewhere can have any revision, so the head and the
// segments are asked first.
import { type Disk, listIfPresent, readSmallFile } from "../../io/mod.ts";
import type { Control } from "./control.ts";
import { decodeHead, type Head, HEAD_BYTES } from "./head.ts";
import { decodeSegmentHeader, parseSegmentName, SEGMENT_HEADER_BYTES } from "./segment_header.ts";

/** A sound copy, with the tag that a head of its generation has. */
export interface Candidate {
  control: Control;
  filesTag: number;
}

function storeIdsOfSegments(disk: Disk, store: string): (string | undefined)[] {
  return listIfPresent(disk, `${store}/wal`).filter(parseSegmentName).map((name) => {
    const path = `${store}/wal/${name}`;
    const bytes = readSmallFile(disk, path, SEGMENT_HEADER_BYTES);
    return bytes && decodeSegmentHeader(bytes, path)?.header.storeId;
  });
}

/** The index of the copy that is shown not to be this store's, if one is. */
export function findIntruder(disk: Disk, store: string, copies: Candidate[]): number | undefined {
  const head = decodeHead(readSmallFile(disk, `${store}/head`, HEAD_BYTES) ?? Buffer.alloc(0));
  const [first, second] = copies.map(({ control }) => control);
  if (first.storeId !== second.storeId) {
    const ids = storeIdsOfSegments(disk, store);
    // The segments are the data, so the head only breaks a tie.
    const [forFirst, forSecond] = copies.map(({ control, filesTag }) =>
      2 * ids.filter((id) => id === control.storeId).length + Number(head?.filesTag === filesTag)
    );
    return forFirst === forSecond ? undefined : Number(forFirst > forSecond);
  }
  if (!head) return undefined;
  if (head.changing) {
    // The longest change is a rewrite, which takes two revisions before it writes the head again.
    const steps = [first, second].map(({ revision }) => revision - head.revision);
    const isSameBoot = head.bootId !== 0 && head.bootId === disk.bootId();
    const fits = steps.some((step) => step >= 0 && step <= 2) && Math.abs(steps[0] - steps[1]) > 1;
    const beyond = steps.findIndex((step) => step > 2);
    return isSameBoot && fits && beyond >= 0 ? beyond : undefined;
  }
  const named = copies.map(({ control, filesTag }) =>
    head.filesTag === filesTag && head.revision === control.revision
  );
  if (named[0] === named[1]) return undefined;
  const [own, other] = named[0] ? [first, second] : [second, first];
  if (other.revision < own.revision || other.rewrite) return undefined;
  // A writer marks the head before it changes a copy, and only a power cut can lose that mark.
  const mayBeNext = other.revision === own.revision + 1 &&
    (head.bootId === 0 || head.bootId !== disk.bootId());
  return mayBeNext ? undefined : Number(named[0]);
}

/**
 * Whether the control file has changes that the head never saw. A writer marks the head before each
 * change, so within one boot either the head was put back or the control file came from a copy.
 */
export function outrunsHead(disk: Disk, control: Control, head: Head | undefined): boolean {
  return head !== undefined && head.revision < control.revision && !head.changing &&
    !control.rewrite && head.bootId !== 0 && head.bootId === disk.bootId();
}

/** Whether such a control file would also have segments deleted that no trim here has removed. */
export function disownsSegments(
  disk: Disk,
  store: string,
  control: Control,
  head: Head | undefined,
): boolean {
  return outrunsHead(disk, control, head) &&
    listIfPresent(disk, `${store}/wal`).some((name) =>
      parseSegmentName(name)?.sequence === control.start.sequence - 1
    );
}
