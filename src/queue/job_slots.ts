// A running job's row names a slot: a kernel lock that the worker holds and the job's command
// inherits. The lock is free once both have ended, so nobody has to wait for a lease to run out.
//
// Slots are taken and renewed only under the write lock, together with the rows that name them.
import type { Cursor } from "../engine/mod_upkeep.ts";
import type { DiskLock } from "../io/mod.ts";
import type { Log } from "../log/mod.ts";
import { isLockHeld, lockNameOf } from "./cursors.ts";

export interface Slot {
  number: number;
  lock: DiskLock;
  /** Set once a child process may have inherited the lock. */
  isLent: boolean;
}

function slotName(cursor: Cursor, number: number): string {
  return `${lockNameOf("job", cursor)}-${number}`;
}

export function isSlotHeld(log: Log, cursor: Cursor, number = 0): boolean {
  return isLockHeld(log, slotName(cursor, number));
}

/** The slots of one worker. */
export class Slots {
  private readonly held = new Map<number, Slot>();

  constructor(private readonly log: Log, private readonly cursor: Cursor) {}

  has(number = 0): boolean {
    return this.held.has(number);
  }

  /** Returns `count` slots that are not busy, and says whether it had to take new ones. */
  take(count: number, isBusy: (slot: Slot) => boolean): { slots: Slot[]; areNew: boolean } {
    const slots: Slot[] = [];
    for (const slot of this.held.values()) {
      if (slots.length < count && !isBusy(slot) && this.renew(slot)) slots.push(slot);
    }
    const areNew = slots.length < count;
    for (let number = 0; slots.length < count; number++) {
      if (this.held.has(number)) continue;
      const slot = { number, lock: this.log.lock(slotName(this.cursor, number)), isLent: false };
      this.held.set(number, slot);
      if (this.lockOrForget(slot)) slots.push(slot);
    }
    return { slots, areNew };
  }

  /** Opens a lent lock anew, so that what an earlier command left running does not share it. */
  private renew(slot: Slot): boolean {
    if (!slot.isLent) return true;
    slot.isLent = false;
    slot.lock.unlock();
    slot.lock.close();
    return this.lockOrForget(slot);
  }

  private lockOrForget(slot: Slot): boolean {
    let isTaken = false;
    try {
      return isTaken = slot.lock.tryLock("exclusive");
    } finally {
      if (!isTaken) {
        this.held.delete(slot.number);
        slot.lock.close();
      }
    }
  }

  close(): void {
    for (const { lock } of this.held.values()) {
      lock.unlock();
      lock.close();
    }
    this.held.clear();
  }
}
