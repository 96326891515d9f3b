import { relateDataKeys } from "../lineage/mod.ts";
import { keyless, PASSTHROUGH } from "../crypto/mod.ts";
import { hasCode, isKind } from "../errors.ts";
import { cipherOf, type Control, filesTag, Log, Overtaken } from "../log/mod.ts";
import { PagesLock } from "../tables/mod.ts";

const ATTEMPTS = 100;

/**
 * A log that keeps one view until it is pinned again. An ordinary walk starts over whenever the
 * control file changes, and a copy beside busy checkpoints would never get to its end.
 */
export class PinnedLog extends Log {
  private pinned = false;

  /** Takes a new view. */
  pin(): void {
    this.pinned = false;
    // Retention may take segments between the look at the control file and the listing.
    for (let attempt = 1; attempt <= ATTEMPTS; attempt++) {
      this.refresh();
      this.segments();
      if (!this.changedSince(this.control.revision)) break;
    }
    this.pinned = true;
  }

  override changedSince(revision: number): boolean {
    return super.changedSince(revision) &&
      (!this.pinned || filesTag(this.layout.readControl()) !== this.generation);
  }

  /** Whether `error` may only mean that the view is out of date. */
  wasOvertaken(error: unknown): boolean {
    const isMissing = hasCode(error, "ENOENT") || isKind(error, "damaged");
    return error instanceof Overtaken || (isMissing && super.changedSince(this.control.revision));
  }

  /** Runs `work` on a new view, and again for as long as the view is overtaken. */
  untilWhole<T>(work: () => T): T {
    for (let attempt = 1;; attempt++) {
      this.pin();
      try {
        return work();
      } catch (error) {
        if (!this.wasOvertaken(error)) throw error;
        if (attempt === ATTEMPTS) throw new Overtaken(this.path);
      }
    }
  }

  /** Runs `work` while the page file stands still and no file can be replaced, until it releases. */
  async sharingPages<T>(work: (release: () => void) => T): Promise<T> {
    const lock = new PagesLock(this);
    try {
      return await lock.whenShared(() => work(() => lock.close()));
    } finally {
      lock.close();
    }
  }

  /** A copy needs no key, so it can go on across a change of key. */
  override adoptControl(control: Control): void {
    if (this.control && relateDataKeys(this.control, control) !== "same") {
      const cipher = cipherOf(control);
      this.unlock(cipher ? keyless(cipher, this.path) : PASSTHROUGH, control);
    }
    super.adoptControl(control);
  }
}
