// Who owns a new file or directory, and who else may use it.
//
// | Where it is made                      | Owner and group    | Mode                                |
// | ------------------------------------- | ------------------ | ----------------------------------- |
// | in a store or backup                  | those of `control` | that of `control`                   |
// | in an archive                         | those of its index | that of its index                   |
// | in a directory that is to become one  | the directory's    | private, unless set up for a group  |
// | a new store, backup or archive itself | the parent's       | private                             |
//
// The model is a file because a directory's own mode says little: a private store may well lie in a
// directory that anyone can list, such as a mount point.
import { hasCode } from "../../errors.ts";
import { nameOf, parentOf } from "../files.ts";
import { lacksPermission } from "./libc.ts";

const fs = process.getBuiltinModule("node:fs");

const MODEL_FILES = ["control", "control.copy", "archive.json", "archive.lock"];
const INNER_DIRECTORIES = /^(wal|locks|stage|spool|quarantine|reserve|outbox|outgoing)$/;
const PRIVATE = 0o600;
const SET_GROUP = 0o2000;

interface Ownership {
  uid: number;
  gid: number;
  /** That of a file. */
  mode: number;
}

function examine(path: string): import("node:fs").Stats | undefined {
  try {
    return fs.statSync(path, { throwIfNoEntry: false });
  } catch {
    // If it matters, the creation that follows fails with the reason.
    return undefined;
  }
}

function modelFor(directory: string): Ownership | undefined {
  for (const name of MODEL_FILES) {
    const model = examine(`${directory}/${name}`);
    if (model?.isFile()) {
      return { uid: model.uid, gid: model.gid, mode: model.mode & 0o666 | PRIVATE };
    }
  }
  return INNER_DIRECTORIES.test(nameOf(directory)) ? modelFor(parentOf(directory)) : undefined;
}

/** Undefined if a plain private creation gives the right result. */
function ownershipIn(directory: string, isNewPlace: boolean): Ownership | undefined {
  let wanted = isNewPlace ? undefined : modelFor(directory);
  if (!wanted) {
    const { uid, gid, mode } = examine(directory) ?? { uid: 0, gid: 0, mode: 0o777 };
    // A directory in which everyone may write, such as /tmp, says nothing of whose a file is.
    if (mode & 0o002) return undefined;
    // No usual umask gives these modes, so someone chose them.
    const isForGroup = (mode & 0o007) === 0 || (mode & 0o2020) === 0o2020;
    wanted = { uid, gid, mode: isForGroup && !isNewPlace ? mode & 0o060 | PRIVATE : PRIVATE };
  }
  if (wanted.mode !== PRIVATE) return wanted;
  const own = ownIds();
  return own.uid === 0 && (wanted.uid !== 0 || wanted.gid !== own.gid) ? wanted : undefined;
}

function ownIds(): { uid?: number; gid?: number } {
  // If we may not ask who we are, supposing that we are root costs only a refused `chown`.
  if (lacksPermission("sys")) return { uid: 0 };
  return { uid: process.geteuid?.(), gid: process.getegid?.() };
}

function isAllowed(change: () => void): boolean {
  try {
    change();
    return true;
  } catch (error) {
    if (hasCode(error, "EPERM", "EACCES", "EINVAL", "ENOTSUP", "ENOSYS")) return false;
    throw error;
  }
}

function apply(fd: number, { uid, gid }: Ownership, mode: number): void {
  const own = fs.fstatSync(fd);
  // Only root can give a file away, but any member can give it to the group.
  const hasGroup = isAllowed(() => fs.fchownSync(fd, uid, gid)) || own.gid === gid ||
    isAllowed(() => fs.fchownSync(fd, own.uid, gid));
  // What was meant for the store's group must not go to another.
  isAllowed(() => fs.fchmodSync(fd, hasGroup ? mode : mode & 0o707 | (mode & 0o007) << 3));
}

/**
 * Something that is made for others gets its name last. Were it to have its name first, a kill at
 * the wrong moment would leave a part of the store that its owner cannot open.
 */
function temporaryPathFor(path: string): string {
  return `${parentOf(path)}/.new-${crypto.randomUUID()}`;
}

/** Creates a file that must not exist, and returns its descriptor. */
export function createFile(path: string): number {
  const wanted = ownershipIn(parentOf(path), false);
  if (!wanted) return fs.openSync(path, "wx+", PRIVATE);
  const temporary = temporaryPathFor(path);
  const fd = fs.openSync(temporary, "wx+", PRIVATE);
  try {
    apply(fd, wanted, wanted.mode);
    // A rename would replace a file that someone else has just made, so it is the last resort.
    if (!tryLink(temporary, path)) fs.renameSync(temporary, path);
    return fd;
  } catch (error) {
    fs.closeSync(fd);
    throw error;
  } finally {
    fs.rmSync(temporary, { force: true });
  }
}

function tryLink(from: string, to: string): boolean {
  try {
    fs.linkSync(from, to);
    return true;
  } catch (error) {
    if (examine(to)) throw error;
    return false;
  }
}

/** Makes a directory, or throws if something has its name. */
export function createDirectory(path: string): void {
  const parent = parentOf(path);
  const isInner = INNER_DIRECTORIES.test(nameOf(path));
  const wanted = examine(path) ? undefined : ownershipIn(parent, !isInner);
  if (!wanted) return void fs.mkdirSync(path, 0o700);
  const temporary = temporaryPathFor(path);
  fs.mkdirSync(temporary, 0o700);
  try {
    const { O_DIRECTORY, O_NOFOLLOW } = fs.constants;
    const fd = fs.openSync(temporary, O_DIRECTORY | O_NOFOLLOW);
    try {
      const inherited = fs.fstatSync(fd).mode & SET_GROUP;
      apply(fd, wanted, wanted.mode | (wanted.mode & 0o444) >> 2 | inherited);
    } finally {
      fs.closeSync(fd);
    }
    fs.renameSync(temporary, path);
  } catch (error) {
    fs.rmdirSync(temporary);
    throw error;
  }
}
