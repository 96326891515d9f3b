// The index of a directory of segments that has none, worked out from their headers.
import { WalError } from "../errors.ts";
import type { Disk } from "../io/mod.ts";
import {
  ARCHIVED_NAME,
  type Branch,
  indexNameOf,
  Log,
  LoneLayout,
  type Point,
  sealedEnd,
  Segment,
  type SegmentHeader,
} from "../log/mod.ts";
import { archivedControl, type ArchivedSegment, type ArchiveIndex } from "./archive_index.ts";

/** A sealed segment says at its end; any other has to be read through. */
function endOf(layout: LoneLayout): Point {
  const end = sealedEnd(new Segment(layout.disk.open(layout.file, "read")));
  if (end) return end;
  const log = new Log(layout, { readOnly: true });
  try {
    log.refresh();
    return log.head.acked;
  } finally {
    log.close();
  }
}

/** Why `header` cannot come after `before` in one log, if it cannot. */
function conflict(before: SegmentHeader, header: SegmentHeader): string | undefined {
  const [old, now] = [before.generations, header.generations];
  if (header.storeId !== before.storeId) return "belong to different stores";
  if (now.key !== old.key) return "were written under different keys";
  const follows = header.sequence > before.sequence && header.firstLsn >= before.firstLsn &&
    (now.history > old.history || (now.history === old.history && now.branch === old.branch));
  if (!follows) return "belong to different histories, one of which was abandoned";
}

/** Undefined if it holds no segment. Without an index it cannot choose between two histories. */
export function scanDirectory(disk: Disk, directory: string): ArchiveIndex | undefined {
  const names = new Set(disk.list(directory));
  const segments: ArchivedSegment[] = [];
  const branches: Branch[] = [];
  let last: LoneLayout | undefined;
  let format: SegmentHeader["format"];
  for (const file of [...names].filter((name) => ARCHIVED_NAME.test(name)).sort()) {
    const layout = new LoneLayout(disk, `${directory}/${file}`);
    const { sequence, firstLsn, firstSerial, salt, generations } = layout.header;
    const reason = last && conflict(last.header, layout.header);
    if (reason) {
      const message = `${last!.file} and ${layout.file} ${reason}; move one of them away`;
      throw new WalError("damaged", message, { file: layout.file, code: "foreign-segment" });
    }
    const { history, branch, rewrite } = generations;
    if (history > (last?.header.generations.history ?? 0)) {
      branches.push({ history, branch, sequence, lsn: firstLsn });
    }
    const [end, indexed] = [endOf(layout), names.has(indexNameOf(file))];
    segments.push({ file, sequence, firstLsn, firstSerial, salt, end, rewrite, indexed });
    last = layout;
    format ??= layout.header.format;
  }
  if (!last) return undefined;
  const control = archivedControl({ ...last.readControl(), ...format && { format } });
  if (control.branches.length === 0) control.branches = branches;
  return { control, segments, superseded: [] };
}
