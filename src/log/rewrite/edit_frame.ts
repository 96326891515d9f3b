// New frames made from old ones, for a segment that is being rewritten. They need the key.
import { BodyEncoder, itemLength, type Run } from "../format/body.ts";
import type { FrameCodec } from "../format/codec.ts";
import { type Frame, MORE, OPEN, REST, SPLIT, type StoredBody, ZSTD } from "../format/frame.ts";

let encoder: BodyEncoder | undefined;

type Fate = "keep" | "erase" | "drop";

function edit(
  frame: Frame,
  runs: Run[],
  fateOf: (lsn: number) => Fate,
  droppedFlags: number,
  codec: FrameCodec,
): StoredBody {
  encoder ??= new BodyEncoder();
  for (const run of runs) {
    for (let index = 0, at = 0; index < run.count; index++) {
      const fate = fateOf(run.lsn + index);
      const item = run.erased ? undefined : run.payload.subarray(at, at += itemLength(run, index));
      if (item) at++;
      if (fate === "keep" && item) encoder.add(run, item);
      else if (fate !== "drop") encoder.addErased(run);
    }
  }
  const { count, entries, bytes } = encoder.take(frame.kind, 0);
  const { kind, firstLsn, serial, timeUs } = frame;
  const flags = frame.flags & ~(droppedFlags | SPLIT | REST);
  const label = { kind, flags, entries, count, firstLsn, serial, timeUs };
  return codec.encode(label, bytes, (frame.flags & ZSTD) !== 0);
}

/** A frame of entries with only those up to `lastLsn`, perhaps none. It ends its group. */
export function cutFrame(
  frame: Frame,
  runs: Run[],
  lastLsn: number,
  codec: FrameCodec,
): StoredBody {
  return edit(frame, runs, (lsn) => lsn <= lastLsn ? "keep" : "drop", MORE | OPEN, codec);
}

/** A frame of entries without the content of some. The early pieces of a long one become empty. */
export function eraseInFrame(
  frame: Frame,
  runs: Run[],
  lsns: ReadonlySet<number>,
  codec: FrameCodec,
): StoredBody {
  const erased = frame.flags & SPLIT ? "drop" : "erase";
  return edit(frame, runs, (lsn) => lsns.has(lsn) ? erased : "keep", 0, codec);
}
