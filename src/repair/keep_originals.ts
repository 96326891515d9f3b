// What a repair replaces goes to quarantine/, with a report, in the same commit as the new files.
import { ENCRYPTED_SUFFIX, encryptWholeFile } from "../crypto/mod.ts";
import { WalError } from "../errors.ts";
import {
  closing,
  type DiskFile,
  listIfPresent,
  nameOf,
  openIfPresent,
  readSmallFile,
} from "../io/mod.ts";
import { MIB } from "../limits.ts";
import { type Log, QUARANTINE, WAL } from "../log/mod.ts";
import type { Rewrite } from "../log/mod_rewrite.ts";
import { CIPHER_AT, decodeHeader, PAGE_BYTES, storedPageFault } from "../pages/mod_header.ts";
import { formatTime } from "../units.ts";
import { readSegmentHeader } from "../source/mod.ts";
import { describeDoubt, describeLsns, type RepairPlan } from "./plan.ts";

/** A file that a repair replaces: its name within the store, and where it lies. */
export interface Original {
  name: string;
  path: string;
}

export function originalsOf(log: Log, names: readonly string[]): Original[] {
  return names.map((name) => ({ name, path: log.resolve(name) }));
}

/** True of a plain store's file that someone has put into an encrypted store. */
function isUnencrypted(log: Log, { name, path }: Original): boolean {
  if (!log.control.key) return false;
  if (name.startsWith(`${WAL}/`)) return readSegmentHeader(log.disk, path)?.cipher === 0;
  const bytes = readSmallFile(log.disk, path, 2 * PAGE_BYTES) ?? Buffer.alloc(0);
  const [header, page] = [bytes.subarray(0, PAGE_BYTES), bytes.subarray(PAGE_BYTES)];
  return decodeHeader(header, path)?.cipher === 0 ||
    (page.length === PAGE_BYTES && !storedPageFault(page, 1) && page[CIPHER_AT] === 0);
}

/** The quarantine of an encrypted store holds no plaintext, and encrypting a file needs the key. */
export function requireKeyForQuarantine(log: Log, originals: readonly Original[]): void {
  if (log.encryption.usable) return;
  const file = originals.find((original) => isUnencrypted(log, original))?.path;
  if (!file) return;
  const message = `${file} is not encrypted, and cannot go to quarantine without the key; give ` +
    `the key, or move the file out of ${log.path}`;
  throw new WalError("key", message, { file });
}

function* chunksOf(file: DiskFile): Generator<Uint8Array> {
  const buffer = Buffer.allocUnsafe(Math.min(file.size(), MIB));
  for (let offset = 0, count; (count = file.read(buffer, offset)) > 0; offset += count) {
    yield buffer.subarray(0, count);
  }
}

function stageCopy(rewrite: Rewrite, name: string, content: Iterable<Uint8Array>): void {
  closing(rewrite.log.disk.open(rewrite.pathOf(`${QUARANTINE}/${name}`), "create"), (file) => {
    let offset = 0;
    for (const piece of content) file.write(piece, (offset += piece.length) - piece.length);
    file.sync();
  });
}

export function unusedPrefix({ disk, layout }: Log): string {
  const taken = listIfPresent(disk, layout.pathOf(QUARANTINE));
  const stamp = `repair-${formatTime(disk.now()).replace(/[-:]|\.\d+/g, "")}`;
  for (let number = 1;; number++) {
    const prefix = number === 1 ? stamp : `${stamp}.${number}`;
    if (!taken.some((name) => name.startsWith(`${prefix}-`))) return prefix;
  }
}

function reportText(log: Log, plan: RepairPlan, kept: string[]): string {
  // Lost key ranges quote keys, which an encrypted store keeps out of every file.
  const rows = plan.lostRows.map(({ rows, description }) =>
    log.control.key ? `rows or bookkeeping: ${rows ?? "an unknown number"}` : description
  );
  const sections = {
    "Found": [...plan.problems, ...plan.warnings].map(({ message }) => message),
    "Done": plan.actions.map(({ message }) => message),
    "Lost": [...plan.lost.map(describeLsns), ...rows],
    "In doubt": plan.doubts.map((doubt) =>
      log.control.key ? doubt.description : describeDoubt(doubt)
    ),
    "Notes": plan.notes,
    "Originals": kept,
  };
  const body = Object.entries(sections).map(([title, lines]) =>
    `\n${title}:\n${(lines.length > 0 ? lines : ["nothing"]).map((line) => `  ${line}\n`).join("")}`
  );
  return `Repair of store ${log.control.storeId} at ${formatTime(log.disk.now())}\n${
    body.join("")
  }`;
}

/** Stages copies of these files, and the report. Returns the report's path. */
export function keepOriginals(
  rewrite: Rewrite,
  originals: readonly Original[],
  plan: RepairPlan,
): string {
  const { log, log: { disk } } = rewrite;
  const prefix = unusedPrefix(log);
  const kept: string[] = [];
  for (const { name, path } of originals) {
    const original = openIfPresent(disk, path, "read");
    if (!original) continue;
    closing(original, () => {
      const encrypts = isUnencrypted(log, { name, path });
      const isTaken = kept.some((other) => other.startsWith(`${prefix}-${nameOf(name)}`));
      // An erasure finds the copies of a segment by the segment's name.
      kept.push(
        `${prefix}-${nameOf(name)}${isTaken ? `.${kept.length}` : ""}${
          encrypts ? ENCRYPTED_SUFFIX : ""
        }`,
      );
      const content = chunksOf(original);
      stageCopy(rewrite, kept.at(-1)!, encrypts ? encryptWholeFile(disk, log, content) : content);
    });
  }
  const report = `${prefix}-report.txt`;
  stageCopy(rewrite, report, [Buffer.from(reportText(log, plan, kept))]);
  return log.layout.pathOf(`${QUARANTINE}/${report}`);
}
