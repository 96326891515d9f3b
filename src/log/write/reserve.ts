// Room that a store sets aside, because freeing space takes space: a cursor's move and a checkpoint
// both have to be written before a segment can go.
//
// The reserve is five files of zeros, `reserve/0` to `reserve/4`. Deleting one gives back its bytes
// and its inode. They are used from the highest down, and a store takes no new data until all are
// back, so that a producer cannot use up what was freed for a consumer.
import { hasCode, isDiskFull, WalError } from "../../errors.ts";
import { closing, parentOf } from "../../io/mod.ts";
import { KIB, MIB } from "../../limits.ts";
import { WAL } from "../layout.ts";
import type { Log } from "../log.ts";
import { segmentLimit } from "../format/settings.ts";

export const RESERVE = "reserve";

/** The lowest piece that each kind of work may use. Whatever frees space directly comes last. */
const LOWEST_PIECE = { consume: 2, cursor: 1, checkpoint: 0 } as const;
const PIECES = 5;
const PIECE_BYTES = 32 * KIB;
const MOST_CHECKPOINT_BYTES = 4 * MIB;

const hasUsedReserve = new WeakSet<Log>();
/** The sequence that the newest segment must reach before the segments are measured again. */
const nextMeasuredAt = new WeakMap<Log, number>();

export type Purpose = keyof typeof LOWEST_PIECE;

/** A checkpoint writes beside the page file, and all other work in `wal/`, which may be elsewhere. */
function piecePaths({ disk, layout, path }: Log): string[] {
  const deviceOf = (directory: string): string | undefined =>
    disk.identify?.(directory)?.split(":")[0];
  const isApart = deviceOf(path) !== deviceOf(layout.pathOf(WAL));
  return Array.from(
    { length: PIECES },
    (_, piece) => layout.pathOf(`${isApart && piece > 0 ? `${WAL}/` : ""}${RESERVE}/${piece}`),
  );
}

/** The piece for checkpoints grows with the log, in whole MiB. */
function shareOf(sealedBytes: number): number {
  const share = Math.floor(sealedBytes / 64 / MIB) * MIB;
  return Math.min(Math.max(share, 2 * PIECE_BYTES), MOST_CHECKPOINT_BYTES);
}

/** Segments may have been sealed early, so they are measured if full ones would call for more. */
function checkpointBytes(log: Log, present: number): number {
  const { disk, head, control, settings } = log;
  const sealed = head.sequence - control.start.sequence;
  const most = shareOf(sealed * segmentLimit(settings));
  if (most <= Math.max(present, shareOf(0))) return most;
  // Measuring at every rotation would take quadratic time in a log of many small segments.
  if (present > 0 && head.sequence < (nextMeasuredAt.get(log) ?? 0)) return present;
  nextMeasuredAt.set(log, head.sequence + sealed / 8);
  const sizes = log.segments().map((name) => disk.stat(log.segmentPath(name))?.size ?? 0);
  return Math.min(most, shareOf(sizes.reduce((sum, size) => sum + size, 0)));
}

function writePiece({ disk }: Log, path: string, from: number | undefined, to: number): void {
  if (from === undefined) disk.makeDirectory(parentOf(path));
  const zeros = Buffer.alloc(PIECE_BYTES);
  closing(disk.open(path, from === undefined ? "create" : "update"), (file) => {
    for (let at = from ?? 0; at < to; at += zeros.length) {
      file.write(zeros.subarray(0, to - at), at);
    }
  });
}

/** Looks only at the piece that is used first and made last. */
export function isReserveWhole(log: Log): boolean {
  return !log.disk.keepsReserve || log.disk.stat(piecePaths(log).at(-1)!)?.size === PIECE_BYTES;
}

/**
 * Makes the reserve whole, under the write lock. Returns the failure if the disk has no room for it.
 * `thorough` looks at every piece, and not only at the one that is used first.
 */
export function fillReserve(log: Log, thorough: boolean): WalError | undefined {
  const { disk } = log;
  if (!disk.keepsReserve || (!thorough && isReserveWhole(log))) return;
  try {
    for (const [piece, path] of piecePaths(log).entries()) {
      const size = disk.stat(path)?.size;
      const wanted = piece === 0 ? checkpointBytes(log, size ?? 0) : PIECE_BYTES;
      if (size === undefined || size < wanted) writePiece(log, path, size, wanted);
    }
  } catch (error) {
    if (!(error instanceof WalError)) throw error;
    // A reserve that cannot be made for any other reason must not stop the store.
    if (!hasCode(error, "ENOSPC", "EDQUOT")) return;
    const message = `cannot write to ${log.path}: no space left on the disk (${error.code}); ` +
      "free some, or make the store smaller with `walctl consume` or `walctl trim`";
    return new WalError("system", message, { file: log.path, code: error.code, cause: error });
  }
}

/** Gives one piece back to the disk. False if there is none left for this purpose. */
function usePiece(log: Log, purpose: Purpose): boolean {
  const paths = piecePaths(log).slice(LOWEST_PIECE[purpose]);
  const path = paths.findLast((piece) => log.disk.stat(piece));
  if (path) log.disk.remove(path);
  return path !== undefined;
}

/** Whether this handle has met a full disk, and consumers are on the last of their share. */
export function isReserveLow(log: Log): boolean {
  if (!hasUsedReserve.has(log)) return false;
  if (isReserveWhole(log)) hasUsedReserve.delete(log);
  return log.disk.stat(piecePaths(log)[LOWEST_PIECE.consume + 1]) === undefined;
}

/** Runs `work`, and again with one more piece of the reserve each time that the disk is full. */
export async function withReserve<T>(
  log: Log,
  purpose: Purpose,
  work: () => T | Promise<T>,
): Promise<T> {
  // A producer may put a piece back in between, so there are more tries than pieces.
  for (let tries = 1;; tries++) {
    try {
      return await work();
    } catch (error) {
      const canHelp = isDiskFull(error) && !hasCode(error, "EFBIG") && log.disk.keepsReserve;
      if (!canHelp || tries > 4 * PIECES || !usePiece(log, purpose)) throw error;
      hasUsedReserve.add(log);
    }
  }
}
