// Fairness for the pages lock. The kernel lets sharers in for as long as any holds the lock, so a
// stream of short readers would keep a checkpoint out for ever. Whoever waits to hold it exclusively
// therefore holds `locks/pages-turn`, and new sharers let that holder go first.
//
// They wait only for a while, since the holder may itself be waiting for a scan that is stalled, or
// that needs the new sharer's result. Nothing here is needed for correctness.
import { isDiskFull } from "../errors.ts";
import { type Disk, type DiskLock, monotonicMs } from "../io/mod.ts";
import type { Log } from "./log.ts";

const TURN = "pages-turn";
const PATIENCE_MS = 1000;
/** A turn that was free is taken to stay so for this long, which spares a busy reader the calls. */
const FREE_FOR_MS = 5;
const POLL_MS = 2;

/** How many in this process are waiting to hold each store's lock exclusively, on any handle. */
const waitersByDisk = new WeakMap<Disk, Map<string, number>>();
const queues = new WeakMap<Log, PagesQueue>();

export interface QueuePlace {
  /** Call it after each failed try for the lock. It returns false. */
  hold(): false;
  leave(): void;
}

export class PagesQueue {
  private readonly waiters: Map<string, number>;
  private turn: DiskLock | undefined;
  private freeAtMs = -Infinity;
  /** Since when someone has been seen waiting, without a break. */
  private busySinceMs: number | undefined;
  private admission: Promise<void> | undefined;

  static of(log: Log): PagesQueue {
    if (!queues.has(log)) queues.set(log, new PagesQueue(log));
    return queues.get(log)!;
  }

  private constructor(private readonly log: Log) {
    this.waiters = waitersByDisk.get(log.disk) ?? new Map();
    waitersByDisk.set(log.disk, this.waiters);
  }

  join(): QueuePlace {
    const { log } = this;
    let turn: DiskLock | undefined;
    let hasTurn = false;
    return {
      hold: () => {
        if (!turn) this.countWaiter(1);
        turn ??= log.lock(TURN);
        try {
          hasTurn ||= turn.tryLock("exclusive");
        } catch (error) {
          if (!isDiskFull(error)) throw error;
        }
        return false;
      },
      leave: () => {
        if (!turn) return;
        this.countWaiter(-1);
        turn.close();
        this.busySinceMs = undefined;
      },
    };
  }

  private countWaiter(change: number): void {
    const { waiters, log: { path } } = this;
    const count = (waiters.get(path) ?? 0) + change;
    if (count > 0) waiters.set(path, count);
    else waiters.delete(path);
  }

  /** For a sharer that may block. A waiter in this process could not run meanwhile, so it is passed. */
  mustYield(): boolean {
    return !this.waiters.has(this.log.path) && this.isBusy();
  }

  admitted(): Promise<void> | undefined {
    if (this.admission || !this.isBusy()) return this.admission;
    return this.admission = this.untilFree().finally(() => this.admission = undefined);
  }

  private async untilFree(): Promise<void> {
    do await this.log.disk.sleep(POLL_MS); while (this.isBusy());
  }

  private isBusy(): boolean {
    const { log } = this;
    const nowMs = monotonicMs(log.disk);
    if (!this.waiters.has(log.path)) {
      if (nowMs - this.freeAtMs < FREE_FOR_MS) return false;
      if (this.isTurnFree()) {
        this.freeAtMs = nowMs;
        this.busySinceMs = undefined;
        return false;
      }
    }
    this.busySinceMs ??= nowMs;
    return nowMs - this.busySinceMs < Math.min(PATIENCE_MS, log.waitMs / 2);
  }

  private isTurnFree(): boolean {
    const turn = this.turn ??= this.log.layout.openLock(TURN, false);
    if (turn && !turn.tryLock("shared")) return false;
    turn?.unlock();
    return true;
  }

  /** Lets go of its file. It can still be used afterwards. */
  close(): void {
    this.turn?.close();
    this.turn = undefined;
  }
}
