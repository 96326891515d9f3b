// Several copies as one supply of frames, and the part of a supply that can fill a recorded gap.
import {
  ENTRIES,
  holdsData,
  JOINED,
  MORE,
  OPEN,
  pointAfter,
  RESUMED,
  TRANSACTION,
} from "../../log/mod.ts";
import {
  type FrameSupply,
  type Hole,
  isBefore,
  type Place,
  placeBefore,
  type SuppliedStep,
} from "./splice.ts";

/** Takes each frame from the first supply that has it. Only `copy` is asked to fill gaps. */
export function mergeSupplies(
  copy: FrameSupply | undefined,
  others: FrameSupply[],
): FrameSupply | undefined {
  if (others.length === 0) return copy;
  const supplies = copy ? [copy, ...others] : others;
  return {
    framesForGap: copy?.framesForGap?.bind(copy),
    *framesFor(hole: Hole): Generator<SuppliedStep> {
      const walks = supplies.map((supply) => supply.framesFor(hole));
      try {
        const heads: (SuppliedStep | undefined)[] = walks.map((walk) => walk.next().value);
        for (let place = hole.from;;) {
          const serials = heads.map((head) => head?.frame.serial ?? Infinity);
          const index = serials.indexOf(Math.min(...serials));
          const step = heads[index];
          if (!step) return;
          if (!isBefore(placeBefore(step.frame), place)) {
            place = pointAfter(step.frame);
            yield step;
          }
          heads[index] = walks[index].next().value;
        }
      } finally {
        for (const walk of walks) walk.return(undefined);
      }
    },
  };
}

/**
 * The ranges of serials, each without its end, in which the supply has whole groups and whole
 * transactions. Nothing less goes into a gap, since it would have to be dropped again.
 *
 * A gap begins or ends inside a batch only where a repair has kept the rest of that batch. With
 * `completesBatches`, the part that lies in the gap counts as whole.
 */
export function wholeUnitsFor(
  hole: Hole,
  supply: FrameSupply,
  completesBatches: boolean,
): [from: number, to: number][] {
  const units: [number, number][] = [];
  let start: number | undefined;
  let place: Place = hole.from;
  for (const { frame } of supply.framesFor(hole)) {
    if (!holdsData(frame)) continue;
    const mayBePart = completesBatches && frame.kind === ENTRIES && !(frame.flags & TRANSACTION);
    const startsGap = mayBePart && frame.serial === hole.from.serial;
    if (startsGap || !(frame.flags & (JOINED | RESUMED))) start = frame.serial;
    else if (frame.serial !== place.serial) start = undefined;
    place = pointAfter(frame);
    const endsGap = mayBePart && place.serial === hole.to.serial;
    if (start === undefined || (frame.flags & (MORE | OPEN) && !endsGap)) continue;
    const last = units.at(-1);
    if (last?.[1] === start) last[1] = place.serial;
    else units.push([start, place.serial]);
    start = undefined;
  }
  return units;
}
