// The write lock, behind a turnstile. A writer holds the turn while it waits for the lock, so a busy
// writer cannot take the lock again ahead of it.
import type { DiskLock, LockWait } from "../../io/mod.ts";
import { type Layout, LOCKS } from "../layout.ts";

export const LOCK_NAMES = ["write", "turn", "pages"] as const;

/** A turn that is held for this long belongs to a stopped process. */
const TURN_PATIENCE_MS = 1000;

export class WriteLock implements LockWait {
  readonly what = "another writer";
  readonly file: string;
  private write: DiskLock | undefined;
  private turn: DiskLock | undefined;
  private hasTurn = false;
  private turnIsStuck = false;

  constructor(private readonly layout: Layout, readonly waitMs: number) {
    this.file = layout.pathOf(`${LOCKS}/write`);
  }

  attempt(waitedMs: number): boolean {
    const write = this.write ??= this.layout.openLock("write", true)!;
    const turn = this.turn ??= this.layout.openLock("turn", true)!;
    this.hasTurn ||= turn.tryLock("exclusive");
    const lastChance = waitedMs >= this.waitMs;
    this.turnIsStuck = !this.hasTurn && (this.turnIsStuck || waitedMs >= TURN_PATIENCE_MS);
    const locked = (this.hasTurn || this.turnIsStuck || lastChance) && write.tryLock("exclusive");
    if (this.hasTurn && (locked || lastChance)) {
      turn.unlock();
      this.hasTurn = false;
    }
    return locked;
  }

  unlock(): void {
    this.write?.unlock();
  }

  close(): void {
    this.write?.close();
    this.turn?.close();
    this.write = this.turn = undefined;
    this.hasTurn = false;
  }
}
