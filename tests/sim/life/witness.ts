// Where no witness can exist. These rules are the only excuses that the model accepts for an "ok" or
// a "nothing was lost" that is untrue. Each is decided from the files, before any command has run.
// If all files go back together, the result is a sound store in the earlier state. That is no harm,
// but the "rollback" episode.
import { orDamage } from "../../../src/tables/mod.ts";
import { readShadow } from "../../../src/pages/mod.ts";
import { CONTROL_FILES, decodeControl, readControl } from "../../../src/log/format/control.ts";
import { decodeHead, type Head } from "../../../src/log/format/head.ts";
import { decodeSegmentHeader, parseSegmentName } from "../../../src/log/format/segment_header.ts";
import { readPageHeader } from "../../../src/pages/copy.ts";
import { pagePaths } from "../../../src/pages/create.ts";
import { type Files, readTree } from "../files.ts";
import { STORE } from "../look.ts";
import { type Scene, SEGMENT } from "./harms.ts";
import { ANY_CURSOR, ANY_ROW, forfeitedRows, joinLosses, type Loss, NO_LOSS } from "./loss.ts";

/** A store that has just been harmed. `files` are its files now. */
interface Evidence extends Scene {
  before: Files;
  touched: string[];
  /** The touched files that are segments. */
  segments: string[];
}

type Rule = (evidence: Evidence) => Loss | undefined;

export function headOf(files: Files): Head | undefined {
  return files.has("head") ? decodeHead(files.get("head")!) : undefined;
}

function segmentNames(files: Files): string[] {
  return [...files.keys()].filter((name) => SEGMENT.test(name));
}

function firstLsnOf(name: string): number {
  return parseSegmentName(name.slice(name.lastIndexOf("/") + 1))!.firstLsn;
}

function revisionIn(files: Files, name: string): number {
  return (files.has(name) && decodeControl(files.get(name)!, name)?.revision) || 0;
}

function lossOfLsns(firstLsn: number, lastLsn?: number): Loss {
  return { lost: [{ firstLsn, lastLsn }], lostRows: [ANY_ROW] };
}

/** Only the head says where the log ends. Without it, a cut looks like a torn tail. */
const headAndEnd: Rule = ({ before, touched, segments }) => {
  const newest = segmentNames(before).at(-1) ?? "";
  if (!touched.includes("head") || !segments.some((name) => name >= newest)) return;
  return lossOfLsns(Math.min(...segments.map(firstLsnOf)));
};

/** Only the control files hold the settings and the point of the last trim. */
const bothControls: Rule = ({ before, touched }) => {
  const revisionOf = (name: string) => revisionIn(before, name);
  const latest = Math.max(...CONTROL_FILES.map(revisionOf));
  // A copy that a crash or an earlier harm left behind is as good as gone.
  if (CONTROL_FILES.some((name) => revisionOf(name) === latest && !touched.includes(name))) return;
  return { ...NO_LOSS, forgetsSettings: true };
};

/** While a failed change has reached only one control file, the head says which of the two counts. */
const headAndUnfinishedChange: Rule = ({ before, touched }) => {
  const [first, second] = CONTROL_FILES.map((name) => revisionIn(before, name));
  const isUnfinished = first !== second && first > 0 && second > 0;
  return isUnfinished && touched.includes("head")
    ? { ...NO_LOSS, forgetsSettings: true }
    : undefined;
};

/**
 * The frames of a copy that went on from exactly our end look like those of a writer that died. And
 * a segment past our end looks like one of ours that the head has not heard of.
 */
const copyThatWentOn: Rule = ({ before, segments, origins, life }) => {
  const ours = headOf(before)?.acked;
  const newest = segmentNames(before).at(-1) ?? "";
  const fits = origins.some((origin) => {
    const then = headOf(readTree(origin.disk, STORE))?.acked;
    const isFromOurEnd = ours?.serial === then?.serial && ours?.link === then?.link;
    return segments.some((name) => isFromOurEnd || name > newest);
  });
  return fits ? lossOfLsns(life.state.lastLsn + 1) : undefined;
};

function usedBytes(bytes: Buffer): number {
  return bytes.findLastIndex((byte) => byte !== 0) + 1;
}

/**
 * What tells a segment from a diverged copy's is the checksum of its last frame, which the head or
 * the next segment holds. That says nothing about a file that ends sooner, since it may be ours cut
 * short. A rewrite of either segment, or harm to the holder, breaks the tie between them.
 */
const segmentOfCopy: Rule = ({ before, files, touched, segments, origins }) => {
  if (origins.length === 0) return;
  const names = segmentNames(before);
  const rewriteOf = (name: string) =>
    decodeSegmentHeader(before.get(name)!, name)?.header?.generations.rewrite;
  return joinLosses(...segments.flatMap((name) => {
    if (!before.has(name) || !files.has(name)) return [];
    const next = names[names.indexOf(name) + 1];
    const isUntied = touched.includes(next ?? "head") ||
      (next !== undefined && rewriteOf(next) !== rewriteOf(name));
    const endsSooner = usedBytes(files.get(name)!) < usedBytes(before.get(name)!);
    if (!isUntied && !endsSooner) return [];
    return lossOfLsns(firstLsnOf(name), next ? firstLsnOf(next) - 1 : undefined);
  }));
};

/** A page file is tied to the frame before its place in the log, and that frame may be released. */
const pagesOfCopy: Rule = ({ touched, origins, life: { disk } }) => {
  if (origins.length === 0 || !touched.includes("pages.db")) return;
  const start = readControl(disk, STORE).control?.start;
  const paths = pagePaths(STORE);
  const header = orDamage(() => readPageHeader(disk, paths));
  const position = (header instanceof Error ? readShadow(disk, paths) : header)?.position;
  if (start && position && position.serial <= start.serial) {
    return { lost: [], lostRows: [ANY_ROW] };
  }
};

/** Cursor moves take no LSN, so a gap does not show whether an older page file lacks any. */
const pagesBeforeGap: Rule = ({ touched, isOlder, life }) => {
  if (!isOlder || !touched.includes("pages.db") || !life.state.gaps) return;
  return { lost: [], lostRows: [ANY_CURSOR] };
};

/**
 * A page file from before a repair with loss is a true one, and may have the rows that it lost. The
 * log does not have them, so any later rebuild of that file may take them away again.
 */
const pagesBeforeLoss: Rule = ({ touched, isOlder, origins, life }) => {
  if (
    !touched.includes("pages.db") || (!isOlder && origins.length === 0 && !life.state.hadOldPages)
  ) return;
  return forfeitedRows(life.state);
};

/** While a sync may have failed, the head vouches only for what was durable before it. */
const syncInDoubt: Rule = ({ before, segments }) => {
  const head = headOf(before);
  const isNewestHarmed = segments.includes(segmentNames(before).at(-1)!);
  return head?.doubt && isNewestHarmed ? lossOfLsns(head.durable.lsn) : undefined;
};

const RULES = [
  syncInDoubt,
  pagesBeforeLoss,
  headAndEnd,
  bothControls,
  headAndUnfinishedChange,
  copyThatWentOn,
  segmentOfCopy,
  pagesOfCopy,
  pagesBeforeGap,
];

/** What may be wrong, without anything in the store to show it, once `touched` have been harmed. */
export function unwitnessedLoss(before: Files, touched: string[], scene: Scene): Loss {
  const segments = touched.filter((name) => SEGMENT.test(name));
  return joinLosses(
    ...RULES.flatMap((rule) => rule({ ...scene, before, touched, segments }) ?? []),
  );
}
