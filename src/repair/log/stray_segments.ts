// Segment files that are not what their names say. A repair reads the log as if they were sorted out:
//
// | The file holds                                       | It is                                        |
// | ---------------------------------------------------- | -------------------------------------------- |
// | a current segment that no rightly named file holds   | read under its right name, and written anew  |
// | an earlier version of a segment                      | set aside, and used as a copy would be       |
// | anything else                                        | set aside                                    |
import {
  belongsTo,
  type Control,
  controlAround,
  isNamedRightly,
  Log,
  LoneLayout,
  mayHoldErased,
  parseSegmentName,
  relateToCurrent,
  type SegmentHeader,
  segmentName,
  WAL,
} from "../../log/mod.ts";
import { lsnRange } from "../../errors.ts";
import { type DiskFile, openIfPresent, type OpenMode } from "../../io/mod.ts";
import { findUnlinked, problemAt } from "../../inspect/mod.ts";
import { CopySource } from "./copy_source.ts";
import { type AmendedLayout, readSegmentHeader } from "../../source/mod.ts";
import { emptyPlan, type RepairPlan } from "../plan.ts";

export interface Stray {
  /** The name that the file has, and its path. */
  name: string;
  path: string;
  header: SegmentHeader;
  fate: "rename" | "earlier-version" | "other-version" | "foreign";
  /** Set if it may be the segment that starts at this LSN, and not this one, that is the stray. */
  doubtedLsn?: number;
}

/** A segment file that is judged by its own header alone, though it lies in a store. */
class DetachedLayout extends LoneLayout {
  override readControl(): Control {
    return controlAround(this.header);
  }

  override open(_control: Control, name: string, mode: OpenMode): DiskFile | undefined {
    const path = this.pathOf(name);
    return path === this.file ? openIfPresent(this.disk, path, mode) : undefined;
  }

  override openLock(): undefined {
    return undefined;
  }
}

function findStrays(log: Log): Stray[] {
  const { control, disk, layout } = log;
  const strays: Stray[] = [];
  const held = new Set<number>();
  for (const segment of layout.segments(control)) {
    const { name } = segment;
    const path = log.resolve(`${WAL}/${name}`);
    const header = readSegmentHeader(disk, path);
    const relation = header && relateToCurrent(control, header);
    if (!header || (relation === "same" && isNamedRightly(header, segment))) {
      held.add(segment.sequence);
    } else if (!belongsTo(control, header) || header.sequence < control.start.sequence) {
      strays.push({ name, path, header, fate: "foreign" });
    } else {
      const version = relation === "ancestor" ? "earlier-version" : "other-version";
      strays.push({ name, path, header, fate: relation === "same" ? "rename" : version });
    }
  }
  for (const stray of strays.filter(({ fate }) => fate === "rename")) {
    const hasPlace = !held.has(stray.header.sequence) && parseSegmentName(rightNameOf(stray));
    if (hasPlace) held.add(stray.header.sequence);
    else stray.fate = "foreign";
  }
  return strays;
}

export function rightNameOf({ header }: Stray): string {
  return segmentName(header.sequence, header.firstLsn).name;
}

/** A stray file would otherwise be taken for the end of the log, or stand in a missing one's place. */
export function sortOutStrays(log: Log, locked: boolean, copy?: Log): Stray[] {
  const layout = log.layout as AmendedLayout;
  const hadSome = layout.hidden.size > 0;
  layout.forgetAmendments();
  const strays = findStrays(log);
  for (const stray of strays) {
    layout.hidden.add(stray.name);
    if (stray.fate === "rename") layout.renamed.set(rightNameOf(stray), stray.path);
  }
  if (hadSome || strays.length > 0) log.load(locked);
  // With intruders past the head out of the way, the segments before them can be judged.
  for (let unlinked; (unlinked = findUnlinked(log, copy)).length > 0; log.load(locked)) {
    for (const { name: { name }, header, doubtedLsn } of unlinked) {
      const path = log.resolve(`${WAL}/${name}`);
      const renamed = layout.renamed.delete(name) && strays.find((stray) => stray.path === path);
      if (renamed) renamed.fate = "other-version";
      else strays.push({ name, path, header, fate: "other-version", doubtedLsn });
      layout.hidden.add(name);
    }
  }
  return strays;
}

/** The earlier versions among the strays, as copies to take frames from. */
export function earlierVersions(log: Log, strays: Stray[]): CopySource[] {
  return strays.filter(({ fate }) => fate === "earlier-version").map(({ path }) => {
    const { disk } = log;
    const lone = new Log(new DetachedLayout(disk, path), { readOnly: true });
    lone.refresh();
    return new CopySource(log, { kind: "segment", disk, path, log: lone }, true);
  });
}

function predatesErasure(control: Control, { header, fate }: Stray): boolean {
  const { sequence } = header;
  const file = { header, sequence, control: controlAround(header), isWholeStore: false };
  return (fate === "earlier-version" || fate === "other-version") && mayHoldErased(control, file);
}

/** An earlier version has nothing of its own once the log is whole, except what was erased. */
export function isDiscarded(control: Control, stray: Stray, isLogWhole: boolean): boolean {
  return isLogWhole && stray.fate === "earlier-version" && predatesErasure(control, stray);
}

export function planStrays(control: Control, strays: Stray[], isLogWhole: boolean): RepairPlan {
  const plan = emptyPlan();
  for (const stray of strays) {
    const { name, path: file, fate } = stray;
    if (fate === "rename") {
      const rightName = rightNameOf(stray);
      plan.problems.push(problemAt("foreign-segment", file, 0, `the file holds ${rightName}`));
      plan.actions.push({
        kind: "rename-segment",
        file,
        message: `put ${name} back as ${rightName}`,
      });
      continue;
    }
    plan.problems.push(
      fate === "foreign"
        ? problemAt(
          "foreign-segment",
          file,
          0,
          "the segment belongs to another store, place or key",
        )
        : problemAt(
          "stale-segment",
          file,
          0,
          "the segment is not the version that the store last wrote",
        ),
    );
    if (isDiscarded(control, stray, isLogWhole)) {
      const message = `delete the old version of ${name}, which may hold entries that were erased`;
      plan.actions.push({ kind: "delete-erased", file, message });
      continue;
    }
    plan.actions.push({ kind: "set-aside", file, message: `move ${name} to quarantine` });
    if (stray.doubtedLsn !== undefined) {
      const description =
        `${lsnRange(stray.doubtedLsn, undefined)}, and any row: ${name} and the ` +
        "segment after it come from two copies of the store, and nothing says which is this one";
      plan.doubts.push({ records: undefined, firstLsn: stray.doubtedLsn, description });
    }
    if (predatesErasure(control, stray)) {
      plan.notes.push(
        `${name} may hold entries that were erased; it is kept because it may be the only copy ` +
          "of others, so take what you need and delete it from the quarantine",
      );
    }
  }
  return plan;
}
