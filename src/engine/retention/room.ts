// Under `when-full refuse` or `wait`, `max-size` spares the entries that a cursor still needs, and
// holds back new ones. A store is full when the segments from the oldest such entry on take
// `max-size`. Only appends are held back: a cursor's move is what makes room.
import { shellPath, WalError } from "../../errors.ts";
import { monotonicMs } from "../../io/mod.ts";
import {
  type LogWriter,
  Postponed,
  segmentLimit,
  sparesNeeded,
  untilSettled,
} from "../../log/mod.ts";
import { formatSize } from "../../units.ts";
import type { Engine } from "../engine.ts";
import { bytesNeededAfter, segmentInfos } from "./removal_plan.ts";
import { needsOf } from "./retention.ts";

const LONGEST_POLL_MS = 25;
/** Entries expire without any write to the log, so a quiet store is measured this often too. */
const MEASURE_EVERY_MS = 1000;

/** Room that was measured, and that holds until the segment or the settings change. */
interface Allowance {
  sequence: number;
  revision: number;
  /** The offset in that segment at which it is used up. */
  endOffset: number;
}

interface Waiter extends PromiseWithResolvers<void> {
  untilMs: number;
}

export class Room {
  private allowance: Allowance | undefined;
  private waiters: Waiter[] = [];

  constructor(private readonly engine: Engine) {}

  /** See `Engine.requireRoom`. */
  require(writer: LogWriter): number {
    const { log } = this.engine;
    // An append must not overtake those that are waiting.
    if (this.waiters.length > 0) throw this.postponed();
    if (!sparesNeeded(log.settings)) return Infinity;
    if (this.bytesAllowed(writer) <= 0) {
      // Only what is committed can be measured.
      writer.commit();
      const endOffset = writer.appender.point.offset + this.measure(writer);
      this.allowance = { sequence: log.head.sequence, revision: log.control.revision, endOffset };
    }
    const bytes = this.bytesAllowed(writer);
    const segmentBytes = segmentLimit(log.settings);
    if (bytes > 0) return Math.min(Math.max(bytes, segmentBytes / 4), segmentBytes);
    throw log.settings.whenFull === "wait" ? this.postponed() : this.fullError("limit");
  }

  private bytesAllowed({ log, appender }: LogWriter): number {
    const { sequence, revision, endOffset = 0 } = this.allowance ?? {};
    const isCurrent = sequence === log.head.sequence && revision === log.control.revision;
    return isCurrent ? endOffset - appender.point.offset : 0;
  }

  /** The bytes that can be added before the store is full. Without a writer it takes no write lock. */
  private measure(writer?: LogWriter): number {
    const { engine, engine: { log } } = this;
    const { maxSize } = log.settings;
    const size = segmentInfos(log).reduce((sum, { bytes }) => sum + bytes, 0);
    if (size < maxSize) return maxSize - size;
    const lsn = needsOf(engine, undefined, writer).neededAfterLsn();
    return maxSize - bytesNeededAfter(log, lsn);
  }

  private postponed(): Postponed {
    const { disk, waitMs } = this.engine.log;
    const waiter = { ...Promise.withResolvers<void>(), untilMs: monotonicMs(disk) + waitMs };
    // If the commit around it fails, nobody comes to await it.
    waiter.promise.catch(() => {});
    if (this.waiters.push(waiter) === 1) void this.watch();
    return new Postponed(() => waiter.promise, { stepsAside: true });
  }

  /** Runs for as long as any append is waiting. */
  private async watch(): Promise<void> {
    const { engine, engine: { log } } = this;
    let measured = {
      serial: log.end.serial,
      revision: log.control.revision,
      atMs: monotonicMs(log.disk),
    };
    try {
      for (
        let pollMs = 1;
        this.waiters.length > 0;
        pollMs = Math.min(2 * pollMs, LONGEST_POLL_MS)
      ) {
        await log.disk.sleep(pollMs);
        const { end: { serial }, control: { revision } } = engine.refreshed();
        const atMs = monotonicMs(log.disk);
        const mayHaveRoom = serial !== measured.serial || revision !== measured.revision ||
          atMs - measured.atMs >= MEASURE_EVERY_MS;
        if (mayHaveRoom) measured = { serial, revision, atMs };
        if (mayHaveRoom && this.mayGoOn()) {
          for (const { resolve } of this.waiters.splice(0)) resolve();
        }
        const firstToStay = this.waiters.findIndex(({ untilMs }) => untilMs > atMs);
        const late = this.waiters.splice(0, firstToStay < 0 ? Infinity : firstToStay);
        for (const { reject } of late) reject(this.fullError("locked"));
      }
    } catch (error) {
      for (const { reject } of this.waiters.splice(0)) reject(error);
    }
  }

  private mayGoOn(): boolean {
    const { log } = this.engine;
    const mustWait = log.settings.whenFull === "wait" && sparesNeeded(log.settings);
    return !mustWait || untilSettled(log, () => this.measure()) > 0;
  }

  private fullError(kind: "limit" | "locked"): WalError {
    const { path, settings } = this.engine.log;
    const state = kind === "limit" ? `${path} is full` : `timed out waiting for room in ${path}`;
    const patience = kind === "limit" ? "" : ", or wait longer with `{ waitMs }`";
    const message = `${state}: entries that a cursor still needs take up its max-size of ` +
      `${formatSize(settings.maxSize)}; consume them (\`walctl cursor list ${shellPath(path)}\` ` +
      `shows which cursor is behind)${patience}`;
    return new WalError(kind, message, { file: path, code: "full" });
  }
}
