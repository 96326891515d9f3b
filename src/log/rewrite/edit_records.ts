// A frame of records with some of them replaced, for a segment that is being rewritten.
import { BodyEncoder, itemLength, type Run } from "../format/body.ts";
import type { FrameCodec } from "../format/codec.ts";
import { type Frame, REST, SPLIT, type StoredBody, ZSTD } from "../format/frame.ts";

let encoder: BodyEncoder | undefined;

/**
 * `change` gives a record that is no longer than the old one, null to drop it, or undefined to keep
 * it. A piece of a long record becomes a whole one, or nothing. The result is undefined if all stay.
 */
export function editRecords(
  frame: Frame,
  runs: Run[],
  change: (record: Buffer) => Buffer | null | undefined,
  codec: FrameCodec,
): StoredBody | undefined {
  encoder ??= new BodyEncoder();
  let isChanged = false;
  for (const run of runs) {
    for (let index = 0, at = 0; index < run.count; index++, at++) {
      const record = run.payload.subarray(at, at += itemLength(run, index));
      const changed = run.takesLsn ? undefined : change(record);
      isChanged ||= changed !== undefined;
      if (changed !== null) encoder.add(run, changed ?? record);
    }
  }
  const { bytes } = encoder.take(frame.kind, 0);
  if (!isChanged) return undefined;
  const { kind, entries, count, firstLsn, serial, timeUs } = frame;
  const flags = frame.flags & ~(SPLIT | REST);
  const label = { kind, flags, entries, count, firstLsn, serial, timeUs };
  return codec.encode(label, bytes, (frame.flags & ZSTD) !== 0);
}
