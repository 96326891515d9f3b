// Takes the quarantine through a conversion, so that nothing in it is exposed and nothing is lost.
//
// | The file was        | Its content becomes                                                    |
// | ------------------- | ---------------------------------------------------------------------- |
// | in a plain store    | NAME, as it is                                                         |
// | NAME.sealed         | NAME, decrypted                                                        |
// | cut out under a key | NAME as it is; NAME.opened, a copy with its frames and pages decrypted |
// |                     | in place; and key-GENERATION.json, the old wrapped key                 |
//
// If the store ends up encrypted, each of those is then encrypted whole, as NAME.sealed.
import {
  decryptWholeFile,
  ENCRYPTED_SUFFIX,
  type Encryption,
  encryptWholeFile,
  NONCE_BYTES,
  TAG_BYTES,
} from "../crypto/mod.ts";
import type { Salvager } from "../crypto/mod_keys.ts";
import { closing, type DiskFile, listIfPresent, writeNewFile } from "../io/mod.ts";
import { MIB } from "../limits.ts";
import {
  FRAME_HEADER_BYTES,
  FRAME_MARKER,
  isRemovable,
  type Log,
  MAX_FRAME_BYTES,
  QUARANTINE,
  SEGMENT_MAGIC,
} from "../log/mod.ts";
import type { Rewrite } from "../log/mod_rewrite.ts";
import {
  BODY_AT,
  BODY_END,
  hasPageMagic,
  PAGE_BYTES,
  PAGE_FILE,
  STAGING_FILE,
} from "../pages/mod_header.ts";

export interface QuarantineListing {
  files: { name: string; bytes: number }[];
  /** Directories, and names that walctl never gives. */
  foreign: string[];
}

export function listQuarantine({ disk, layout }: Log): QuarantineListing {
  const listing: QuarantineListing = { files: [], foreign: [] };
  for (const name of listIfPresent(disk, layout.pathOf(QUARANTINE)).sort()) {
    const path = layout.pathOf(`${QUARANTINE}/${name}`);
    const stat = disk.stat(path);
    const isOurs = stat?.kind === "file" && isRemovable(`${QUARANTINE}/${name}`);
    if (isOurs) listing.files.push({ name, bytes: stat.size });
    else listing.foreign.push(path);
  }
  return listing;
}

/** Reads on from where `take` stopped, which is at the end of the window unless it says otherwise. */
function* windowsOf(
  file: DiskFile,
  take?: (window: Buffer, offset: number, isLast: boolean) => number,
): Generator<Buffer> {
  const buffer = Buffer.alloc(MIB);
  for (let offset = 0, count; (count = file.read(buffer, offset)) > 0;) {
    const length = take?.(buffer.subarray(0, count), offset, count < MIB) ?? count;
    yield buffer.subarray(0, length);
    offset += length;
  }
}

/** No header here can be trusted, so a frame runs from one marker to the next. */
function openFrames(window: Buffer, offset: number, isLast: boolean, salvage: Salvager): number {
  // What was cut out starts with a frame, even if its marker was hit.
  const startsCut = offset === 0 && !window.subarray(0, 8).includes(SEGMENT_MAGIC);
  const stop = isLast ? window.length : window.length - MAX_FRAME_BYTES - FRAME_MARKER.length;
  let start = startsCut ? 0 : window.indexOf(FRAME_MARKER);
  while (start >= 0 && start < stop) {
    const next = window.indexOf(FRAME_MARKER, start + 1);
    const end = Math.min(next < 0 ? window.length : next, start + MAX_FRAME_BYTES);
    // A torn frame has no tag at its end.
    salvage(window.subarray(start + FRAME_HEADER_BYTES, next < 0 ? end : end - TAG_BYTES));
    if (end >= stop) return end;
    start = next;
  }
  return stop;
}

function openPages(window: Buffer, salvage: Salvager): number {
  for (let at = 0; at < window.length; at += PAGE_BYTES) {
    const page = window.subarray(at, at + PAGE_BYTES);
    if (!hasPageMagic(page)) salvage(page.subarray(BODY_AT - NONCE_BYTES, BODY_END));
  }
  return window.length;
}

/** Undefined for a file that is never encrypted, such as a repair's report. */
function openedCopy(name: string, file: DiskFile, salvage: Salvager): Iterable<Buffer> | undefined {
  if (name.includes(".wal")) return windowsOf(file, (...at) => openFrames(...at, salvage));
  const holdsPages = name.includes(PAGE_FILE) || name.includes(STAGING_FILE);
  return holdsPages ? windowsOf(file, (window) => openPages(window, salvage)) : undefined;
}

class QuarantineWriter {
  private readonly taken = new Set<string>();

  constructor(private readonly rewrite: Rewrite, private readonly to: Encryption) {}

  write(wanted: string, content: Iterable<Uint8Array>): void {
    const { rewrite, to, rewrite: { log: { disk, storeId } } } = this;
    let name = wanted;
    for (let copy = 2; this.taken.has(name); copy++) name = `${wanted}.${copy}`;
    this.taken.add(name);
    const path = rewrite.pathOf(`${QUARANTINE}/${name}${to.cipher ? ENCRYPTED_SUFFIX : ""}`);
    closing(disk.open(path, "create"), (file) => {
      let offset = 0;
      for (
        const piece of to.cipher
          ? encryptWholeFile(disk, { storeId, encryption: to }, content)
          : content
      ) {
        file.write(piece, offset);
        offset += piece.length;
      }
      file.sync();
    });
  }
}

/**
 * A repair that had no key keeps the control files that it replaces as they were, with the data key
 * under the secret of that time. Encrypting them keeps that secret from outliving a change of secret.
 */
export function encryptKeptControls(log: Log): void {
  const { disk, layout } = log;
  const directory = layout.pathOf(QUARANTINE);
  const { files } = listQuarantine(log);
  for (const { name } of files.filter(({ name }) => /-control(\.copy)?$/.test(name))) {
    const path = `${directory}/${name}`;
    const sealed = closing(
      disk.open(path, "read"),
      (file) =>
        Buffer.concat(
          Array.from(encryptWholeFile(disk, log, windowsOf(file)), (piece) => Buffer.from(piece)),
        ),
    );
    writeNewFile(disk, `${path}${ENCRYPTED_SUFFIX}`, sealed);
    disk.syncDirectory(directory);
    disk.remove(path);
    disk.syncDirectory(directory);
  }
}

/** Stages the quarantine in the form of `to`. `salvage` goes with the old key, if there is one. */
export function convertQuarantine(
  rewrite: Rewrite,
  { files }: QuarantineListing,
  to: Encryption,
  salvage: Salvager | undefined,
  onBytes: (bytes: number) => void,
): void {
  const { log } = rewrite;
  const writer = new QuarantineWriter(rewrite, to);
  let needsOldKey = false;
  for (const { name, bytes } of files) {
    rewrite.remove(`${QUARANTINE}/${name}`);
    closing(log.disk.open(log.layout.pathOf(`${QUARANTINE}/${name}`), "read"), (file) => {
      if (salvage && name.endsWith(ENCRYPTED_SUFFIX)) {
        return writer.write(name.slice(0, -ENCRYPTED_SUFFIX.length), decryptWholeFile(file, log));
      }
      writer.write(name, windowsOf(file));
      const opened = salvage && bytes > 0 && openedCopy(name, file, salvage);
      if (!opened) return;
      needsOldKey = true;
      writer.write(`${name}.opened`, opened);
    });
    onBytes(bytes);
  }
  if (!needsOldKey) return;
  const { key, generations } = log.control;
  writer.write(`key-${generations.key}.json`, [Buffer.from(`${JSON.stringify(key)}\n`)]);
}
