import { hasCode } from "../../src/errors.ts";
import type { MemoryDisk } from "../../src/io/memory/memory_disk.ts";
import type { SyncSchedule } from "../../src/log/format/settings.ts";
import type { Engine } from "../../src/engine/engine.ts";
import type { TableSnapshot } from "../../src/tables/table_snapshot.ts";
import type { Follower } from "./follower.ts";
import type { Rows, State } from "./state.ts";

const READER_NOTICES_WITHIN_MS = 100;

/** A simulated process, and what it keeps open between operations. */
export class Process {
  engine?: Engine;
  /** Its own schedule, in place of the store's. */
  schedule?: SyncSchedule;
  /** The key generation with which it opened the store. */
  keyGeneration = 0;
  /** The state after its last acknowledged write. */
  wrote?: State;
  /** Files that it had open have been replaced, so it may refuse to go on. */
  isDisplaced = false;
  follower?: Follower;
  snapshot?: { snapshot: TableSnapshot; rows: Rows };

  constructor(readonly name: string, readonly disk: MemoryDisk, readonly readOnly: boolean) {}

  /** A writer looks at the path before each commit, but a reader only this often. */
  waitToNoticeMove(): void {
    if (this.isDisplaced) this.disk.pause(READER_NOTICES_WITHIN_MS + 1);
  }

  wasToldOfMove(error: unknown): boolean {
    return this.isDisplaced && hasCode(error, "moved");
  }

  dropReads(): void {
    this.follower?.close();
    this.snapshot?.snapshot.close();
    this.follower = this.snapshot = undefined;
  }

  kill(): void {
    this.disk.kill();
    try {
      // This only stops its timer: every call of a dead process fails.
      this.engine?.closeNow();
    } catch {
      return;
    }
  }
}
