// The write lock, behind a turnstile. A writer holds the turn while it waits for the lock, so a busy
// writer cannot take the lock again ahead of it.
import { type DiskLock, type LockWait, monotonicMs } from "../../io/mod.ts";
import { type Layout, LOCKS } from "../layout.ts";

export const LOCK_NAMES = ["write", "turn", "pages"] as const;

/** A turn that is held for this long belongs to a stopped process. */
const TURN_PATIENCE_MS = 1000;
/** After this many locks in a row without a rival, a busy writer takes the turn only now and then. */
const LOCKS_BEFORE_SKIPPING = 32;
/** It still takes it every so many locks and after so long, which bounds a newcomer's wait. */
const TURN_EVERY_LOCKS = 16;
const TURN_EVERY_MS = 0.5;

export class WriteLock implements LockWait {
  readonly what = "another writer";
  readonly file: string;
  private write: DiskLock | undefined;
  private turn: DiskLock | undefined;
  private hasTurn = false;
  private turnIsStuck = false;
  private locksWithoutRival = 0;
  private turnTakenAtMs = 0;

  constructor(private readonly layout: Layout, readonly waitMs: number) {
    this.file = layout.pathOf(`${LOCKS}/write`);
  }

  attempt(waitedMs: number): boolean {
    const write = this.write ??= this.layout.openLock("write", true)!;
    if (this.maySkipTurn() && write.tryLock("exclusive")) return true;
    const turn = this.turn ??= this.layout.openLock("turn", true)!;
    this.hasTurn ||= turn.tryLock("exclusive");
    const lastChance = waitedMs >= this.waitMs;
    this.turnIsStuck = !this.hasTurn && (this.turnIsStuck || waitedMs >= TURN_PATIENCE_MS);
    const locked = (this.hasTurn || this.turnIsStuck || lastChance) && write.tryLock("exclusive");
    if (this.hasTurn && (locked || lastChance)) {
      turn.unlock();
      this.hasTurn = false;
    }
    if (!locked) this.locksWithoutRival = 0;
    return locked;
  }

  private maySkipTurn(): boolean {
    const count = ++this.locksWithoutRival;
    if (count < LOCKS_BEFORE_SKIPPING) return false;
    const nowMs = monotonicMs(this.layout.disk);
    if (count % TURN_EVERY_LOCKS !== 0 && nowMs - this.turnTakenAtMs < TURN_EVERY_MS) return true;
    this.turnTakenAtMs = nowMs;
    return false;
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
