// What can be known of a store when both of its control files are damaged or missing, or have
// been replaced by another store's or by older ones.
import {
  controlFromSegments,
  hasUnseenRewrite,
  readHead,
  storeIdOfPages,
} from "./control_from_segments.ts";
import {
  type Control,
  CONTROL_FILES,
  correctControl,
  decodeControl,
  disownsSegments,
  filesTag,
  type Log,
  LONGEST_CONTROL_BYTES,
  readControl,
  STAGE,
} from "../log/mod.ts";
import { type Disk, readSmallFile } from "../io/mod.ts";

/** Joining two damaged copies is tried at no more places than this. */
const MOST_JOINS = 8192;
export interface RecoveredControl {
  control: Control;
  /** False if it was pieced together from the segments, without the settings and the key. */
  exact: boolean;
  /** The copy from which the settings and the key were taken. */
  donor?: string;
  /** Set if the files are sound, but are another store's, out of date, or a trimmed copy's. */
  unfit?: "foreign" | "stale" | "trimmed";
  /** Set if there was a rewrite, perhaps an erasure, of which no segment shows the result. */
  hasUnseenRewrite?: boolean;
  /** Set if it is one of the copies with a flipped bit put right. */
  correctedBit?: { file: string; offset: number; checkedBytes: number; proven: boolean };
  /** Set if nothing shows that the segments before its start left the log on purpose. */
  startInDoubt?: boolean;
  /** Set if its start is the donor's, which is before the oldest segment that the store has. */
  startsEarlier?: boolean;
}

/** The start of one copy joined to the end of the other, wherever the two differ. */
function* joinings(copies: Buffer[]): Generator<Buffer> {
  for (const [first, second] of copies.length === 2 ? [copies, copies.toReversed()] : []) {
    const length = Math.min(first.length, second.length);
    for (let at = 0, joins = 0; at < length && joins < MOST_JOINS; at++) {
      if (first[at] === second[at]) continue;
      joins++;
      yield Buffer.concat([first.subarray(0, at + 1), second.subarray(at + 1)]);
    }
  }
}

/** Pieces the damaged copies together until the checksum holds, since only they have the wrapped key. */
function mendControl(disk: Disk, path: string): RecoveredControl | undefined {
  const copies = CONTROL_FILES.flatMap((name) => {
    const file = `${path}/${name}`;
    const bytes = readSmallFile(disk, file, LONGEST_CONTROL_BYTES);
    return bytes ? { file, bytes } : [];
  });
  for (const bytes of joinings(copies.map(({ bytes }) => bytes))) {
    const control = decodeControl(bytes, path);
    if (control) return { control, exact: true };
  }
  for (const { file, bytes } of copies) {
    const corrected = correctControl(bytes);
    const control = corrected && decodeControl(corrected.bytes, path);
    if (!control) continue;
    const { offset, checkedBytes } = corrected;
    // The text must also parse and pass every rule, and the head repeats its id and its numbers.
    const head = readHead(disk, path);
    const proven = head?.filesTag === filesTag(control) && head.revision === control.revision;
    return { control, exact: true, correctedBit: { file, offset, checkedBytes, proven } };
  }
}

/** Takes from another control file of the store what the segments cannot say, if it has their key. */
function withSettingsOf(control: Control, theirs: Control | undefined): Control | undefined {
  const { history, branch, rewrite, key } = control.generations;
  if (
    theirs?.storeId !== control.storeId || theirs.generations.key !== key ||
    theirs.key?.wrapped === ""
  ) {
    return undefined;
  }
  const { settings, createdUs, archives, branches, earlierBranches, trimBefore } = theirs;
  const isSameHistory = theirs.generations.history === history &&
    theirs.generations.branch === branch;
  const { erasedAt, rowsLostAt, versions } = theirs;
  return {
    ...control,
    settings,
    createdUs,
    archives,
    key: theirs.key,
    ...isSameHistory && { branches, earlierBranches, trimBefore },
    ...isSameHistory && theirs.generations.rewrite === rewrite &&
      { erasedAt, rowsLostAt, versions },
  };
}

/**
 * The oldest file need not be where the log started. A copy of the same generation says where it
 * started once, and can supply what lies between if it reaches that far. An archive cannot say,
 * since it keeps what the store has removed.
 */
function withStartOf(recovered: RecoveredControl, donor: Log | undefined): RecoveredControl {
  const { control, control: { start } } = recovered;
  if (start.sequence === 1 || start.lsn === 1) return recovered;
  const isWitness = donor?.layout.knowsVersions && donor.control.storeId === control.storeId;
  if (isWitness && donor.control.start.sequence >= start.sequence) return recovered;
  if (!isWitness || donor.generation !== filesTag(control) || donor.end.lsn < start.lsn) {
    return { ...recovered, startInDoubt: true };
  }
  const { start: theirs, releasedLsn, releasedSerial } = donor.control;
  const earlier = { start: { ...theirs, absent: undefined }, releasedLsn, releasedSerial };
  return { ...recovered, control: { ...control, ...earlier }, startsEarlier: true };
}

/**
 * Takes from other control files what has left the log. The page file cannot say, since it may be
 * an old one. Where none of them saw it go, any LSN before the start may have been a live entry.
 */
function withRemovalsOf(control: Control, others: (Control | undefined)[]): Control {
  const { start, trimBefore, storeId } = control;
  let { releasedSerial, format } = control;
  let releasedLsn = start.sequence > 1 ? start.lsn - 1 : 0;
  const lastHiddenLsn = Math.max(start.lsn, trimBefore) - 1;
  // The file that the settings came from is the first, and has the last word.
  for (const other of others.toReversed()) {
    if (other?.storeId !== storeId) continue;
    format ??= other.format;
    releasedSerial = Math.max(releasedSerial, Math.min(other.releasedSerial, start.serial - 1));
    const theirs = Math.min(other.releasedLsn, lastHiddenLsn);
    releasedLsn = other.start.sequence >= start.sequence ? theirs : Math.max(releasedLsn, theirs);
  }
  return { ...control, releasedSerial, releasedLsn, format };
}

/** Adds what the copy, or else the store's outdated control file, knows beyond the segments. */
function completed(
  disk: Disk,
  path: string,
  control: Control,
  donor: Log | undefined,
  older?: Control,
): RecoveredControl {
  const fromDonor = withSettingsOf(control, donor?.control);
  const filled = fromDonor ?? withSettingsOf(control, older);
  const { rewrite } = control.generations;
  // With no older file to go by, each rewrite but the last may have been replaced by a later one.
  const known = Math.max(
    older?.generations.rewrite ?? rewrite - 1,
    fromDonor && donor!.layout.knowsVersions && donor!.generation === filesTag(control)
      ? rewrite
      : 0,
  );
  return withStartOf({
    control: withRemovalsOf(filled ?? control, [
      donor?.layout.knowsVersions ? donor.control : undefined,
      older,
    ]),
    exact: false,
    donor: fromDonor ? donor!.path : filled && "the older control file",
    hasUnseenRewrite: hasUnseenRewrite(disk, path, control, known),
  }, donor);
}

/** For a store with no sound control file. Undefined if not even a segment header is left. */
export function recoverControl(
  disk: Disk,
  path: string,
  donor?: Log,
): RecoveredControl | undefined {
  const mended = mendControl(disk, path);
  if (mended) return replaceIfUnfit(disk, path, mended.control, donor) ?? mended;
  const control = controlFromSegments(disk, path, donor);
  return control && completed(disk, path, control, donor);
}

/** A copy's control file with that copy's trim undone. `own` is what the segments say. */
function withoutTrim(stored: Control, own: Control): Control {
  const { start, releasedSerial } = own;
  const releasedLsn = Math.min(stored.releasedLsn, start.lsn - 1);
  const base = filesTag(own) === filesTag(stored) ? stored : withSettingsOf(own, stored) ?? own;
  return {
    ...base,
    start,
    releasedLsn,
    releasedSerial,
    trimBefore: 0,
    revision: stored.revision + 1,
  };
}

/** A control in place of `stored`, if the other files agree with each other and not with it. */
export function replaceIfUnfit(
  disk: Disk,
  path: string,
  stored: Control,
  donor?: Log,
): RecoveredControl | undefined {
  if (stored.rewrite) return undefined;
  const head = readHead(disk, path);
  const isTrimmedElsewhere = disownsSegments(disk, path, stored, head);
  const wasInterrupted = head?.changing || disk.stat(`${path}/${STAGE}`) !== undefined;
  if (head?.filesTag === filesTag(stored) && !isTrimmedElsewhere && !wasInterrupted) {
    return undefined;
  }
  const control = controlFromSegments(disk, path, donor);
  // A rewrite beside this read makes the files disagree for a moment.
  const latest = readControl(disk, path).control ?? stored;
  if (!control || latest.revision !== stored.revision) return undefined;
  const isHeadsOwn = head?.filesTag === filesTag(control);
  if (control.storeId !== stored.storeId) {
    const isVouchedFor = head?.filesTag === filesTag(stored) ||
      (!isHeadsOwn && storeIdOfPages(disk, path) === stored.storeId);
    return isVouchedFor
      ? undefined
      : { ...completed(disk, path, control, donor), unfit: "foreign" };
  }
  if (isTrimmedElsewhere && isHeadsOwn && control.start.sequence < stored.start.sequence) {
    return { control: withoutTrim(stored, control), exact: false, unfit: "trimmed" };
  }
  const [ours, theirs] = [control.generations, stored.generations];
  // Only a committed rewrite moves its segments in, so these files are from before that commit.
  const lacksCommit = wasInterrupted && ours.rewrite > theirs.rewrite && ours.key === theirs.key;
  const isBehindHead = isHeadsOwn && head.filesTag !== filesTag(stored) &&
    head.revision > stored.revision;
  if (!lacksCommit && !isBehindHead) return undefined;
  const revision = Math.max(stored.revision, head?.revision ?? 0) + 1;
  const recovered = completed(disk, path, { ...control, revision }, donor, stored);
  const startInDoubt = recovered.startInDoubt && control.start.sequence > stored.start.sequence;
  return { ...recovered, startInDoubt, unfit: "stale" };
}
