// The directory in which a handle found its store. What the handle has cached holds for no other.
import { WalError } from "../errors.ts";
import type { Disk } from "../io/mod.ts";

export function movedError(path: string, file: string = path): WalError {
  const message = `${file} was moved, deleted or replaced while it was in use; ` +
    `start again to use the store that is at ${path}, if there is one`;
  return new WalError("not-a-store", message, { file, code: "moved" });
}

export class Place {
  private identity: string | undefined;

  constructor(private readonly disk: Disk, private readonly path: string) {}

  /** Throws if the path names another directory than it did at the first call, or none. */
  require(): void {
    const found = this.disk.identify?.(this.path);
    if (found !== (this.identity ??= found)) throw movedError(this.path);
  }
}
