// Checks the ordinary records that lie whole in one page. Nearly all of a log passes through this
// loop, so it works on plain offsets, and leaves anything unusual to the walker.
import { crc32c } from "../decode/crc32c.ts";
import { isCommit, isKnownManager, isSwitch } from "./records.ts";
import type { Segments } from "./segments.ts";
import { RECORD_HEADER, SUMMED_HEADER } from "./walker.ts";

export interface PageRun {
  count: number;
  commits: number;
  /** The LSNs at which the last of them starts and ends. */
  last: number;
  end: number;
}

/** `previous` is the LSN of the record before the one at `lsn`. */
export function checkRestOfPage(segments: Segments, lsn: number, previous: number): PageRun {
  const { segmentBytes, pageBytes, isLittleEndian } = segments.geometry;
  const run = { count: 0, commits: 0, last: 0, end: 0 };
  const offset = lsn % segmentBytes;
  const room = pageBytes - offset % pageBytes;
  const file = room < pageBytes && isLittleEndian ? segments.fileAt(lsn) : undefined;
  // Only the low halves of LSNs are followed here, so the high half must not change.
  const high = Math.floor(lsn / 2 ** 32);
  if (!file || high !== Math.floor(previous / 2 ** 32)) return run;
  const first = file.load(offset, room) | 0;
  const bytes = file.buffer;
  const words = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  const limit = (first + Math.min(room, file.end - offset)) | 0;
  const base = (lsn - first) | 0;
  let before = previous | 0;
  let last = 0;
  let end = 0;
  for (let at = first; at + RECORD_HEADER <= limit; at = (end + 7 - first & ~7) + first) {
    const length = words.getInt32(at, true);
    if (length < RECORD_HEADER || length > limit - at || words.getInt16(at + 18) !== 0) break;
    if (words.getInt32(at + 8, true) !== before || words.getInt32(at + 12, true) !== high) break;
    if (isSwitch(bytes, at) || !isKnownManager(bytes[at + 17])) break;
    const sum = crc32c(
      bytes,
      at,
      at + SUMMED_HEADER,
      crc32c(bytes, at + RECORD_HEADER, at + length),
    );
    if ((sum | 0) !== words.getInt32(at + SUMMED_HEADER, true)) break;
    run.count++;
    if (isCommit(bytes, at)) run.commits++;
    before = (base + at) | 0;
    last = at;
    end = at + length;
  }
  run.last = lsn + last - first;
  run.end = lsn + end - first;
  return run;
}
