// Carries out a repair. Every original is in the quarantine, and durable, before any file changes.
// Each file is then replaced in one step, newest first, so that after a kill at any moment the log
// is no worse than it was, and running the repair again finishes it.
import { realpathSync, rmSync } from "node:fs";
import { basename, dirname, join, relative } from "node:path";
import { describeDoubt } from "../../repair/mod.ts";
import { formatTime } from "../../units.ts";
import { stepsOf } from "../detect.ts";
import { codecOf } from "../files/compression.ts";
import { openExpanded } from "../files/expanded.ts";
import { isFile, namesIn, statOf } from "../files/listing.ts";
import { type LogFile, OpenFiles, readHead } from "../files/log_file.ts";
import { attempt, makeDirectory, syncDirectory, writeNewFile } from "../files/new_file.ts";
import type { Step } from "../format.ts";
import type { FileChange, Repair } from "./plan.ts";

const QUARANTINE = "walctl-quarantine";
const ZEROS = Buffer.alloc(64 * 1024);

type Write = (bytes: Uint8Array) => void;

function copyRange(file: LogFile, offset: number, end: number, write: Write): void {
  for (const chunk of file.chunks(offset, end)) write(chunk);
}

/** The steps of one file that start before `end`. */
function* stepsIn({ log, files }: Repair, path: string, end: number): Generator<Step> {
  const patched = new OpenFiles(files);
  const members = log.location.members.filter((member) => member.path === path);
  const continues = log.location.continues || log.location.members.at(-1)!.path !== path;
  for (
    const step of stepsOf({ ...log, location: { ...log.location, members, continues } }, patched)
  ) {
    if (step.file === path && step.offset < end) yield step;
  }
}

function writeContent(
  repair: Repair,
  file: LogFile,
  { salvage, cut }: FileChange,
  write: Write,
): void {
  const { format } = repair.log;
  const end = cut?.offset ?? file.size;
  if (salvage && format.rewrite) {
    return format.rewrite(file, stepsIn(repair, file.path, end), write);
  }
  let offset = 0;
  for (const step of salvage ? stepsIn(repair, file.path, end) : []) {
    if (!step.severity || step.severity === "notice") continue;
    copyRange(file, offset, step.offset, write);
    offset = step.end;
  }
  copyRange(file, offset, end, write);
  if (!cut || !format.keepsSize) return;
  const zerosEnd = cut.end;
  for (let at = end; at < zerosEnd; at += ZEROS.length) write(ZEROS.subarray(0, zerosEnd - at));
  copyRange(file, zerosEnd, file.size, write);
}

/** A file whose owner and mode suit one that was missing. */
function modelFile({ log: { location } }: Repair): string {
  return [
    ...location.members.map(({ path }) => path),
    ...location.lockFiles,
    ...namesIn(location.root).map((name) => join(location.root, name)),
  ].find(isFile)!;
}

function replaceFile(
  repair: Repair,
  path: string,
  change: FileChange,
  beforeRename: () => void,
): void {
  const exists = isFile(path);
  if (change.remove) {
    beforeRename();
    attempt("remove", path, () => rmSync(path));
    return syncDirectory(dirname(path));
  }
  if (!statOf(dirname(path))) makeDirectory(dirname(path));
  const like = exists ? path : modelFile(repair);
  const options = { like, mustKeepOwner: true, beforeRename };
  const files = new OpenFiles(repair.files);
  try {
    writeNewFile(exists ? realpathSync(path) : path, options, (write) => {
      if (change.fill) return;
      const codec = exists && repair.log.format.mayBeCompressed && codecOf(path, readHead(path, 4));
      if (!codec) return writeContent(repair, files.open(path), change, write);
      const parts: Buffer[] = [];
      writeContent(
        repair,
        openExpanded(files, path).file,
        change,
        (bytes) => parts.push(Buffer.from(bytes)),
      );
      write(codec.compress(Buffer.concat(parts)));
    });
  } finally {
    files.closeAll();
  }
}

function reportText({ log, plan }: Repair): string {
  const sections = {
    Found: [...plan.problems, ...plan.warnings].map(({ message }) => message),
    Done: plan.actions.map(({ message }) => message),
    Lost: plan.lostRows.map(({ description }) => description),
    "In doubt": plan.doubts.map(describeDoubt),
    Notes: plan.notes,
  };
  const body = Object.entries(sections).map(([title, lines]) =>
    `\n${title}:\n${(lines.length > 0 ? lines : ["nothing"]).map((line) => `  ${line}\n`).join("")}`
  );
  return `Repair of the ${log.location.system} log ${log.path} at ${formatTime(Date.now())}\n${
    body.join("")
  }`;
}

/** Copies the files that will change into a new folder of the quarantine, and gives their paths. */
function keepOriginals(repair: Repair, folder: string): string[] {
  const { root } = repair.log.location;
  const originals = [...repair.changes.keys()].filter(isFile);
  const kept = originals.map((path) => {
    const below = relative(root, path);
    const copy = join(folder, below.startsWith("..") ? basename(path) : below.replaceAll("/", "_"));
    const files = new OpenFiles();
    try {
      const file = files.open(path);
      writeNewFile(
        copy,
        { like: path, mustKeepOwner: true },
        (write) => copyRange(file, 0, file.size, write),
      );
    } finally {
      files.closeAll();
    }
    return copy;
  });
  const report = join(folder, "report.txt");
  const like = originals[0] ?? modelFile(repair);
  writeNewFile(report, { like }, (write) => write(Buffer.from(reportText(repair))));
  return [...kept, report];
}

function newQuarantineFolder(root: string): string {
  const quarantine = join(root, QUARANTINE);
  const stamp = join(quarantine, formatTime(Date.now()).replace(/[-:]|\.\d+/g, ""));
  let folder = stamp;
  for (let number = 2; statOf(folder); number++) folder = `${stamp}.${number}`;
  makeDirectory(quarantine);
  makeDirectory(folder);
  return folder;
}

/** Keeps the end of a file that an append is about to cut off, and gives the path of that copy. */
export function keepTornLine(file: LogFile, offset: number): string {
  const copy = join(
    newQuarantineFolder(dirname(file.path)),
    `${basename(file.path)}.from-${offset}`,
  );
  writeNewFile(copy, { like: file.path }, (write) => copyRange(file, offset, file.size, write));
  return copy;
}

/** `checkUnchanged` throws if the owner has come back. Gives the paths of the files written. */
export function applyRepair(repair: Repair, checkUnchanged: (path: string) => void): string[] {
  const folder = newQuarantineFolder(repair.log.location.root);
  let kept;
  try {
    kept = keepOriginals(repair, folder);
  } catch (error) {
    // Nothing has changed yet, and half a quarantine would only fill the disk.
    rmSync(folder, { recursive: true, force: true });
    throw error;
  }
  const order = repair.log.location.members.map(({ path }) => path);
  const changes = [...repair.changes].sort(([a], [b]) => order.indexOf(b) - order.indexOf(a));
  for (const [path, change] of changes) {
    replaceFile(repair, path, change, () => checkUnchanged(path));
  }
  return [...changes.map(([path]) => path), ...kept];
}
