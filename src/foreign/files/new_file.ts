// Writes a file beside its final name, and puts it in place in one step once it is durable.
import fs from "node:fs";
import { dirname, join } from "node:path";
import { hasCode, systemError, WalError } from "../../errors.ts";
import { MIB } from "../../limits.ts";

/** No system here takes a file of this name for a part of its log. */
const PART_NAME = ".walctl-part.tmp";

export interface NewFileOptions {
  /** The file whose owner and mode the new one takes. */
  like: string;
  /** The owner must be kept even if that fails for want of rights. Otherwise we try. */
  mustKeepOwner?: boolean;
  mustBeNew?: boolean;
  /** Called last before the file takes its name. It may throw. */
  beforeRename?(): void;
}

export function attempt<T>(action: string, path: string, call: () => T): T {
  try {
    return call();
  } catch (error) {
    throw (error as { code?: string }).code ? systemError(action, path, error) : error;
  }
}

export function syncDirectory(path: string): void {
  attempt("sync", path, () => {
    const descriptor = fs.openSync(path, "r");
    try {
      fs.fsyncSync(descriptor);
    } finally {
      fs.closeSync(descriptor);
    }
  });
}

function takeOwner(path: string, { uid, gid }: fs.Stats, isRequired: boolean): void {
  const now = fs.statSync(path);
  try {
    if (now.uid !== uid || now.gid !== gid) fs.chownSync(path, uid, gid);
  } catch (error) {
    if (!hasCode(error, "EPERM", "EINVAL")) throw error;
    if (!isRequired) return;
    const message = `the files in ${dirname(path)} belong to user ${uid} and group ${gid}, and ` +
      "must stay so; run this as that user, or as root";
    throw new WalError("system", message, { file: path, code: "EPERM" });
  }
}

/** Makes a directory with the owner and mode of the one that it is in. */
export function makeDirectory(path: string): void {
  attempt("make", path, () => {
    const parent = fs.statSync(dirname(path));
    if (!fs.existsSync(path)) fs.mkdirSync(path, 0o700);
    takeOwner(path, parent, false);
    if (fs.statSync(path).mode !== parent.mode) fs.chmodSync(path, parent.mode & 0o7777);
  });
  syncDirectory(dirname(path));
}

export function writeAll(descriptor: number, bytes: Uint8Array): void {
  for (let done = 0; done < bytes.length;) {
    done += fs.writeSync(descriptor, bytes, done, bytes.length - done);
  }
}

export function writeNewFile(
  path: string,
  options: NewFileOptions,
  fill: (write: (bytes: Uint8Array) => void) => void,
): void {
  const part = options.mustBeNew ? `${path}${PART_NAME}` : join(dirname(path), PART_NAME);
  attempt("write", path, () => {
    const model = fs.statSync(options.like);
    fs.rmSync(part, { force: true });
    const descriptor = fs.openSync(part, "wx", 0o600);
    try {
      takeOwner(part, model, options.mustKeepOwner === true);
      fs.chmodSync(part, model.mode & 0o7777);
      const buffer = Buffer.allocUnsafe(MIB);
      let filled = 0;
      fill((bytes) => {
        if (filled + bytes.length > MIB) {
          writeAll(descriptor, buffer.subarray(0, filled));
          filled = 0;
        }
        if (bytes.length > MIB) return writeAll(descriptor, bytes);
        buffer.set(bytes, filled);
        filled += bytes.length;
      });
      writeAll(descriptor, buffer.subarray(0, filled));
      fs.fsyncSync(descriptor);
      options.beforeRename?.();
      fs.renameSync(part, path);
    } finally {
      fs.closeSync(descriptor);
      fs.rmSync(part, { force: true });
    }
  });
  syncDirectory(dirname(path));
}
