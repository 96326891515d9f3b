// How two copies of a store are related in what leaves their LSNs alone: the rewrites of their
// segments, the data key, and the secret that wraps that key.
import { crc32 } from "../io/mod.ts";
import type { Control, Log, Relation } from "../log/mod.ts";

const RESTORES_KEPT = 4;

function relateCounts(ours: number, theirs: number): Relation {
  return ours === theirs ? "same" : ours < theirs ? "ancestor" : "descendant";
}

/** Takes control files, segment headers, or anything else that names its store. */
export function isSameStore(a: { storeId: string }, b: { storeId: string }): boolean {
  return a.storeId === b.storeId;
}

/** Whether two headers of one sequence are of the same file. Every rewrite draws a new salt. */
export function isSameVersion(
  a: { salt: number } | undefined,
  b: { salt: number } | undefined,
): boolean {
  return a?.salt === b?.salt;
}

/** By the erasures, repairs and conversions that each has been through. */
export function relateRewrites(
  a: Pick<Control, "generations">,
  b: Pick<Control, "generations">,
): Relation {
  return relateCounts(a.generations.rewrite, b.generations.rewrite);
}

/** "same" means that the frames and pages of one can be read with the data key of the other. */
export function relateDataKeys(a: Control, b: Control): Relation {
  return isSameStore(a, b) ? relateCounts(a.generations.key, b.generations.key) : "diverged";
}

/** By the secret that opens each. A change of secret by the first release gives "unknown". */
export function relateSecrets(a: Control, b: Control): Relation {
  const byDataKey = relateDataKeys(a, b);
  if (byDataKey !== "same" || a.key?.wrapped === b.key?.wrapped) return byDataKey;
  const byCount = relateCounts(a.rekeys ?? 0, b.rekeys ?? 0);
  return byCount === "same" ? "unknown" : byCount;
}

function tagOfEnd({ head: { salt, acked } }: Log): number {
  return crc32(Buffer.from(`${salt} ${acked.serial} ${acked.link}`));
}

/** The `restoredFrom` of a store that is being restored from `backup`. */
export function restoredFrom(backup: Log): number[] {
  return [tagOfEnd(backup), ...backup.control.restoredFrom ?? []].slice(0, RESTORES_KEPT);
}

/** Whether the store comes from a restore of `backup` as it is now. */
export function wasRestoredFrom(store: Control, backup: Log): boolean {
  return store.restoredFrom?.includes(tagOfEnd(backup)) ?? false;
}
