// What retention says when it cannot keep a limit, and when it removes a segment that was damaged.
import { lsnRange, shellPath, WalError } from "../../errors.ts";
import { Damage, type Log, type SegmentName, stepThrough, walkSegment } from "../../log/mod.ts";
import type { Hold } from "./removal_plan.ts";

function reasonFor(hold: Hold, store: string): string | undefined {
  switch (hold) {
    case "tables":
      return "an open scan or snapshot of its tables keeps checkpoints out; end that reader, " +
        `then run \`walctl checkpoint ${store}\``;
    case "archive":
      return "`archive` is on and its oldest segment has not been archived; run " +
        `\`walctl checkpoint ${store} --archive-dir DIRECTORY\`, or ` +
        `\`walctl config ${store} archive off\``;
    case "application":
      return "the application has not saved its oldest entries; let its `checkpoint` move on";
  }
}

/** `aim` completes "cannot …". Undefined if the hold is no more than the settings at work. */
export function heldWarning(log: Log, aim: string, hold: Hold | undefined): WalError | undefined {
  const reason = hold && reasonFor(hold, shellPath(log.path));
  if (!reason) return undefined;
  const message = `cannot ${aim}, because ${reason}`;
  return new WalError("limit", message, { file: log.path, code: "held" });
}

/** Reads the whole segment, since its index says nothing of what has rotted since it was written. */
export function findDamage(log: Log, name: SegmentName): WalError | undefined {
  try {
    const walker = walkSegment(log, name);
    stepThrough(walker, () => walker.next() !== undefined);
  } catch (error) {
    // Anything else means that another process has removed or replaced the segment.
    if (error instanceof Damage || (error instanceof WalError && error.code === "EIO")) {
      return error;
    }
  }
}

export function removedDamageWarning(log: Log, damage: WalError): WalError {
  const { file, offset, lsn, lastLsn } = damage;
  const lost = lsn === undefined ? "" : `, where ${lsnRange(lsn, lastLsn)} could not be read`;
  const message = `a segment that was due to go has been removed, but there was damage in ` +
    `${file}${lost}; to check the rest, run \`walctl verify ${shellPath(log.path)}\``;
  const details = { file, offset, lsn, lastLsn, code: "removed-damage", cause: damage };
  return new WalError("damaged", message, details);
}
