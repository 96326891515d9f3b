import { hasCode, isKind, WalError } from "../errors.ts";
import { type Disk, nameOf, parentOf, realDisk } from "../io/mod.ts";
import { ARCHIVED_NAME, INDEX_FILE, INDEX_NAME, isUrl, type Layout } from "../log/mod.ts";
import { type ArchiveIndex, readIndex } from "./archive_index.ts";
import { ArchivedSegmentLayout, ArchiveLayout } from "./archive_layout.ts";
import { parseAddress } from "./remote/address.ts";
import type { RemoteOptions } from "./remote/options.ts";
import { RemoteDisk } from "./remote/remote_disk.ts";
import { scanDirectory } from "./scan.ts";

const INDEX_READS = 4;

function noArchive(path: string, reason: string): WalError {
  return new WalError("not-a-store", `there is no archive at ${path}: ${reason}`, { file: path });
}

/** The index is the one file that is replaced, so it may change in the middle of a read. */
function readLatestIndex(disk: Disk, file: string): ArchiveIndex | undefined {
  for (let attempt = 1;; attempt++) {
    try {
      return readIndex(disk, file);
    } catch (error) {
      if (!hasCode(error, "ESTALE") || attempt === INDEX_READS) throw error;
    }
  }
}

function openSegment(disk: Disk, file: string): Layout {
  let index;
  try {
    const mayHaveIndex = ARCHIVED_NAME.test(nameOf(file));
    index = mayHaveIndex ? readLatestIndex(disk, `${parentOf(file)}/${INDEX_FILE}`) : undefined;
  } catch (error) {
    // A link that is signed for one file does not open the index, which only adds to it.
    if (!(error instanceof WalError)) throw error;
  }
  return new ArchivedSegmentLayout(disk, file, index);
}

function openIndex(disk: Disk, file: string): Layout | undefined {
  const index = readLatestIndex(disk, file);
  return index && new ArchiveLayout(disk, parentOf(file), index);
}

function openLocal(disk: Disk, target: string): Layout {
  const path = target.replace(/(?<=.)\/+$/, "");
  const kind = disk.stat(path)?.kind;
  if (kind === undefined) throw noArchive(path, "no such file or directory");
  if (kind === "file") {
    return (INDEX_NAME.test(nameOf(path)) && openIndex(disk, path)) || openSegment(disk, path);
  }
  const index = readIndex(disk, `${path}/${INDEX_FILE}`) ?? scanDirectory(disk, path);
  if (!index) throw noArchive(path, `it holds neither ${INDEX_FILE} nor a segment`);
  return new ArchiveLayout(disk, path, index);
}

/** A name that is not one of ours may be a directory without its slash, or a signed link. */
function openUnknown(disk: Disk, url: string): Layout | undefined {
  let refusal: unknown;
  try {
    const archive = openIndex(disk, `${url}/${INDEX_FILE}`);
    if (archive) return archive;
  } catch (error) {
    if (!hasCode(error, "EACCES", "EINVAL", "bad-archive-index")) throw error;
    refusal = error;
  }
  try {
    if (disk.stat(url)) return openSegment(disk, url);
  } catch (error) {
    throw refusal && isKind(error, "not-a-store") ? refusal : error;
  }
  if (refusal) throw refusal;
}

function openRemote(disk: Disk, url: string): Layout {
  const name = nameOf(url);
  let layout;
  if (name === "") layout = openIndex(disk, url + INDEX_FILE);
  else if (INDEX_NAME.test(name)) layout = openIndex(disk, url);
  else if (name.endsWith(".wal")) layout = disk.stat(url) && openSegment(disk, url);
  else layout = openUnknown(disk, url);
  if (layout) return layout;
  const message = `there is no archive or segment at ${url}: the server answered 404`;
  throw new WalError("not-a-store", message, { file: url });
}

/**
 * An archive, or one segment of it, as a read-only store. `target` is a URL, a directory, an index
 * or a segment file. The layout's `path` is fit for messages, which a URL as given is not.
 */
export async function openArchiveLayout(
  target: string,
  remote: RemoteOptions = {},
  disk: Disk = realDisk,
): Promise<Layout> {
  if (!isUrl(target)) return openLocal(disk, target);
  if (!/^https?:/i.test(target)) {
    const scheme = target.slice(0, target.indexOf(":"));
    const message = `${scheme}:// cannot be read; give a local path, or an http:// or https:// URL`;
    throw new WalError("invalid", message);
  }
  const address = parseAddress(target);
  const server = await RemoteDisk.connect(address, remote);
  try {
    return openRemote(server, address.shown);
  } catch (error) {
    await server.close();
    throw error;
  }
}

/** Ends the thread behind a remote layout. A process that is about to exit need not. */
export async function closeArchiveLayout({ disk }: Layout): Promise<void> {
  if (disk instanceof RemoteDisk) await disk.close();
}
