// Where no witness can exist. These rules are the only excuses that the model accepts for an "ok" or
// a "nothing was lost" that is untrue. Each is decided from the files, before any command has run.
//
// 1. Only the head says where the log ends. If it is harmed together with the end of the log, all
//    from the newest segment that is left may be gone, as if a power cut had torn it.
// 2. Good frames past the end that the head names look like those of a writer that died. So a copy
//    that went on from exactly our end can hand its later frames back.
// 3. Only the control files hold the settings and the point of the last trim.
// 4. If all files go back together, the result is a sound store in the earlier state. That is no
//    harm, but the "rollback" episode.
import { decodeHead, type Head } from "../../../src/log/head.ts";
import { parseSegmentName } from "../../../src/log/segment_header.ts";
import { type Files, readTree } from "../files.ts";
import { STORE } from "../look.ts";
import { CONTROL, type Scene, SEGMENT } from "./harms.ts";
import { type Loss, NO_LOSS } from "./loss.ts";

export function headOf(files: Files): Head | undefined {
  return files.has("head") ? decodeHead(files.get("head")!) : undefined;
}

function endsAlike(first: Head | undefined, second: Head | undefined): boolean {
  return first?.acked.serial === second?.acked.serial && first?.acked.link === second?.acked.link;
}

function lossFrom(firstLsn: number): Loss {
  return { lost: [{ firstLsn, lastLsn: undefined }], lostRows: [{ rows: undefined }] };
}

function firstLsnOf(name: string): number {
  return parseSegmentName(name.slice(name.lastIndexOf("/") + 1))!.firstLsn;
}

/** What may be wrong, without anything in the store to show it, once `touched` have been harmed. */
export function unwitnessedLoss(before: Files, touched: string[], scene: Scene): Loss {
  const segments = touched.filter((name) => SEGMENT.test(name));
  const newest = [...before.keys()].filter((name) => SEGMENT.test(name)).at(-1) ?? "";
  const forgetsSettings = touched.filter((name) => CONTROL.test(name)).length === 2;
  let loss = NO_LOSS;
  if (touched.includes("head") && segments.some((name) => name >= newest)) {
    loss = lossFrom(Math.min(...segments.map(firstLsnOf)));
  } else if (segments.length > 0 && scene.origin) {
    const headThen = headOf(readTree(scene.origin.disk, STORE));
    if (endsAlike(headOf(before), headThen)) loss = lossFrom(scene.life.state.lastLsn + 1);
  }
  return { ...loss, forgetsSettings };
}
