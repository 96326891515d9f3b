// The end of the newest segment, under the write lock. A commit goes:
//
//     1  write the frames
//     2  sync them, if the schedule says so
//     3  check that the segment's path still names the file that was written
//     4  write the head                          <- readers see them, and they are acknowledged
//
// Whatever fails before step 4 is cut off again.
import { amended, lsnRange, poisons, WalError } from "../../errors.ts";
import { monotonicMs, RECENT_MS } from "../../io/mod.ts";
import type { Control } from "../format/control.ts";
import {
  bareLabel,
  FRAME_HEADER_BYTES,
  RECORDS,
  RESUMED,
  SEAL,
  type StoredBody,
} from "../format/frame.ts";
import { frameBuffer, FrameFile } from "./frame_file.ts";
import { type Head, headOfNewSegment } from "../format/head.ts";
import { HeadWriter } from "./head_writer.ts";
import { Indexer, type Plain } from "./indexer.ts";
import { WAL } from "../layout.ts";
import type { Log } from "../log.ts";
import { movedError } from "../place.ts";
import { type Point, type Position, positionAt } from "../format/position.ts";
import { isReady, recover, type RecoverOptions } from "./recover.ts";
import { fillReserve } from "./reserve.ts";
import { SegmentAge } from "./segment_age.ts";
import { newSegmentHeader, NO_BODY, SegmentBuilder } from "../rewrite/segment_builder.ts";
import { SEGMENT_HEADER_BYTES, segmentName } from "../format/segment_header.ts";
import { segmentLimit } from "../format/settings.ts";
import { clearStage, removeSegments } from "../rewrite/stage.ts";
import { ZerosAhead } from "./zeros_ahead.ts";

/** How often to reload, since the head does not show files that were changed by hand. */
const RELOAD_EVERY_MS = 1000;

export class Appender {
  readonly heads: HeadWriter;
  /** The time at which the lock was taken. */
  nowUs = 0;
  syncs = 0;
  rotations = 0;
  /** When this process first left something unsynced, on the monotonic clock; undefined if it has not. */
  unsyncedSinceMs: number | undefined;

  private readonly indexer: Indexer;
  private readonly buffer: Buffer;
  private readonly probe = Buffer.alloc(5);
  private frames: FrameFile | undefined;
  private pending: Position | undefined;
  private backlogBytes = 0;
  /** Where the frames begin that await a commit. An undo cuts these, and never anything else. */
  private uncommittedFrom: number | undefined;
  private readonly zeros: ZerosAhead;
  private hasBegun = false;
  private lookedAtMs: number;
  private controlSeenAtMs: number;
  /** When the lock was taken, on the monotonic clock. */
  private beganAtMs = 0;
  /** Whether the reserve is known to be whole. It is checked again after each reload. */
  private hasReserve = false;
  private readonly age: SegmentAge;
  private stopIdleCheck: (() => void) | undefined;

  constructor(readonly log: Log, bufferBytes?: number) {
    this.heads = new HeadWriter(log);
    this.indexer = new Indexer(log);
    this.buffer = frameBuffer(bufferBytes);
    this.lookedAtMs = this.controlSeenAtMs = log.loadedAtMs;
    this.zeros = new ZerosAhead(log);
    this.age = new SegmentAge(log);
  }

  /** Where the next frame goes. */
  get point(): Point {
    return this.frames?.point ?? this.log.head.acked;
  }

  /** Catches up with the log, and recovers it if need be. Call it each time the lock is taken. */
  begin(options?: RecoverOptions): void {
    const { log } = this;
    const nowMs = this.beganAtMs = monotonicMs(log.disk);
    this.nowUs = Math.round(log.disk.now() * 1000);
    const lookIsDue = nowMs - this.lookedAtMs > RELOAD_EVERY_MS || this.hasStaleFiles();
    if (lookIsDue || !log.advance() || !isReady(log) || !this.endsAtHead()) {
      this.closeSegment();
      recover(this.heads, options);
      this.lookedAtMs = nowMs;
      this.hasReserve = false;
      if (!log.head.sealed && !log.damage) this.openSegment();
    } else if (!this.hasBegun) {
      // What a killed `decrypt` staged is plaintext, and must not outlast the next writer.
      clearStage(log.disk, log.path);
    }
    if (this.frames) this.heads.open();
    this.watchWhileIdle();
    this.hasBegun = true;
    this.restart();
  }

  private hasStaleFiles(): boolean {
    if (!this.heads.isAtPath() || this.frames?.file.isAtPath?.(RECENT_MS) === false) return true;
    // Without a control file, and the wrapped key in it, nobody could read what is written next.
    if (this.beganAtMs - this.controlSeenAtMs < RECENT_MS) return false;
    this.controlSeenAtMs = this.beganAtMs;
    return !this.log.isControlInPlace();
  }

  /** The space of a deleted segment comes back only when the last process has closed it. */
  private watchWhileIdle(): void {
    this.stopIdleCheck ??= this.log.disk.everySecond?.(() => {
      try {
        if (this.frames?.file.isAtPath?.() === false) this.closeSegment();
      } catch {
        // The next commit meets the same failure, and has a caller to tell.
      }
    });
  }

  /** For a timer: true now and then while `max-age` is set, so that an idle writer applies it too. */
  isAgeCheckDue(): boolean {
    return this.age.isCheckDue();
  }

  private restart(): void {
    const { head, settings } = this.log;
    this.pending = head.pending;
    this.backlogBytes = head.backlogBytes;
    if (!this.frames) return;
    if (this.frames.point.link !== head.acked.link) this.indexer.forget();
    this.frames.moveTo(head.acked);
    // A failed early sync leaves no mark in the head, so all that is acknowledged must be durable.
    this.frames.eager = settings.sync === "always" && head.acked.offset === head.durable.offset;
  }

  /** A dead writer's frames would start at the head, and never start with zeros. */
  private endsAtHead(): boolean {
    const { probe, log: { head } } = this;
    if (head.sealed) return false;
    if (this.frames?.salt !== head.salt && !this.openSegment()) return false;
    const count = this.frames!.file.read(probe, head.acked.offset - 1, 1);
    return count === 1 || (count === probe.length && probe.readUInt32LE(1) === 0);
  }

  private openSegment(): boolean {
    const { log, log: { head } } = this;
    this.closeSegment();
    const name = log.fileNameOf(segmentName(head.sequence, head.firstLsn));
    const file = log.openFile(`${WAL}/${name}`, "update");
    this.frames = file && new FrameFile(file, head.salt, head.acked, this.buffer);
    if (this.indexer.salt !== head.salt) this.indexer.forget(head.salt);
    return file !== undefined;
  }

  closeSegment(): void {
    this.frames?.file.close();
    this.frames = undefined;
  }

  /** Starts a new segment if `bytes` of frames would not fit. Call it only between groups. */
  makeRoom(bytes: number, isData = false): void {
    // A slow writer would otherwise keep the segment, and all that is old in it, until it filled.
    if (isData && this.frames && this.uncommittedFrom === undefined && this.age.isOld(this.nowUs)) {
      this.rotate();
    }
    const { offset } = this.point;
    const overflows = offset + bytes + FRAME_HEADER_BYTES > segmentLimit(this.log.settings);
    if (!this.frames || (overflows && offset > SEGMENT_HEADER_BYTES)) this.rotate();
  }

  add(stored: StoredBody, plain: Plain): void {
    const frames = this.frames!;
    const { head } = this.log;
    const before = frames.point;
    // Cursors take no LSN, and a transaction that has begun must be able to end or be undone.
    const isNewData = stored.label.count > 0 && !(stored.label.flags & RESUMED);
    if (isNewData && !this.hasReserve) this.requireReserve();
    this.uncommittedFrom ??= before.offset;
    frames.add(stored, head.durable.offset);
    const length = frames.point.previous;
    this.indexer.note(stored.label, before.offset, length, plain);
    if (stored.label.kind === RECORDS && !this.pending) {
      this.pending = positionAt(head, before);
      this.backlogBytes = 0;
    }
    if (this.pending) this.backlogBytes += length;
  }

  private requireReserve(): void {
    const failure = fillReserve(this.log, this.rotations > 0);
    if (failure) throw failure;
    this.hasReserve = true;
  }

  private isSyncDue(): boolean {
    const { settings: { sync }, head } = this.log;
    if (typeof sync === "string") return sync === "always";
    const waitedMs = this.beganAtMs - (this.unsyncedSinceMs ?? this.beganAtMs);
    return this.point.offset - head.durable.offset >= (sync.bytes ?? Infinity) ||
      waitedMs >= (sync.intervalMs ?? Infinity);
  }

  commit(mustSync: boolean, changes?: Partial<Head>): void {
    const { frames, point, log: { head } } = this;
    const grew = point.offset > head.acked.offset;
    const syncs = point.offset > head.durable.offset && (mustSync || (grew && this.isSyncDue()));
    if (!grew && !syncs && !changes) {
      if (mustSync) this.unsyncedSinceMs = undefined;
      return;
    }
    frames?.flush();
    let reserved = point.offset > head.reserved ? 0 : head.reserved;
    if (syncs) {
      if (grew && reserved === 0 && !changes) {
        reserved = this.zeros.extend(frames!.file, point.offset);
      }
      this.sync();
    }
    if (frames?.file.isAtPath?.() === false) {
      throw movedError(this.log.path, frames.file.path);
    }
    const { pending, backlogBytes } = this;
    const durable = syncs ? point : head.durable;
    const next = { acked: point, durable, doubt: false, reserved, pending, backlogBytes };
    this.heads.publish(changes ? { ...next, ...changes } : next);
    this.uncommittedFrom = undefined;
    if (changes) this.restart();
    if (durable.offset === point.offset) this.unsyncedSinceMs = undefined;
    else if (grew) this.unsyncedSinceMs ??= this.beganAtMs;
    if (syncs) this.indexer.extend(head.durable.offset);
  }

  private sync(): void {
    const { acked, durable } = this.log.head;
    // If the sync fails and this process dies, the next writer must know to write these again.
    if (acked.offset > durable.offset) this.heads.publish({ doubt: true });
    this.frames!.file.sync();
    this.syncs++;
  }

  /** Cuts off the zeros ahead. Nothing may be waiting for a commit. */
  releaseReserve(): void {
    const { head } = this.log;
    if (head.reserved === 0 || !this.frames) return;
    this.frames.file.truncate(head.acked.offset);
    this.heads.publish({ reserved: 0 });
  }

  get hasReserved(): boolean {
    return this.zeros.isInUse && this.log.head.reserved > 0;
  }

  /** Commits, seals the segment unless there is none, and starts the next. */
  rotate(): void {
    const { frames } = this;
    if (frames) {
      const label = bareLabel(SEAL, frames.point, this.nowUs);
      this.add({ label, plainLength: 0, body: NO_BODY }, { bytes: NO_BODY });
      frames.flush();
      if (this.log.head.reserved > frames.point.offset) frames.file.truncate(frames.point.offset);
      this.commit(true, { sealed: true, reserved: 0 });
      this.closeSegment();
    }
    this.startSegment();
    this.rotations++;
    this.hasReserve = false;
  }

  private startSegment(): void {
    const { log, log: { disk, head, control } } = this;
    log.layout.requireInPlace();
    const header = newSegmentHeader(disk, control, { ...head.acked, sequence: head.sequence + 1 });
    const path = log.segmentPath(segmentName(header.sequence, header.firstLsn));
    try {
      new SegmentBuilder(disk, path, header).finish();
    } catch (error) {
      disk.remove(path);
      throw error;
    }
    disk.syncDirectory(log.layout.pathOf(WAL));
    this.heads.publish(headOfNewSegment(header));
    this.openSegment();
    this.restart();
    const { absent, ...start } = control.start;
    if (absent) this.updateControl({ start });
  }

  /** Changes the control file, and removes the segments that then lie before the log's start. */
  updateControl(changes: Partial<Control>): void {
    const { log, heads } = this;
    this.commit(true);
    heads.changeControl(changes);
    const { sequence, absent } = log.control.start;
    if (changes.start) removeSegments(log.disk, log.path, (other) => other < sequence);
    if (absent && log.head.sequence < sequence) {
      this.closeSegment();
      recover(heads);
    } else heads.publish({ changing: false });
  }

  /**
   * Cuts back to the last acknowledged frame after `failure`. Returns the error to report, and the
   * one that poisons the writer, if any does.
   */
  undo(failure: unknown): { error: unknown; poison: unknown } {
    const { log, frames, uncommittedFrom: cutAt } = this;
    const { acked, durable } = log.head;
    let poison = poisons(failure) ? failure : undefined;
    this.uncommittedFrom = undefined;
    this.indexer.forget();
    if (cutAt !== undefined) this.markDoubt();
    try {
      if (cutAt !== undefined) frames!.file.truncate(cutAt);
      if (cutAt === acked.offset && !poison) {
        this.restart();
        this.sync();
        this.heads.publish({ durable: acked, doubt: false, reserved: 0 });
      }
    } catch (error) {
      if (poisons(error)) poison ??= error;
    }
    this.closeSegment();
    log.distrust();
    if (!(poison instanceof WalError) || acked.lsn === durable.lsn) {
      return { error: failure, poison };
    }
    const range = { lsn: durable.lsn, lastLsn: acked.lsn - 1 };
    const doubt = `${lsnRange(range.lsn, range.lastLsn)}, acknowledged earlier, may not be on disk`;
    const error = amended(poison, doubt, range);
    return { error, poison: error };
  }

  /** Until a cut is synced, a power cut can undo it. The mark leaves that sync to the next writer. */
  private markDoubt(): void {
    try {
      this.heads.publish({ doubt: true });
    } catch {
      // The cut matters more, and the failure that led here is the one to report.
    }
  }

  close(): void {
    this.stopIdleCheck?.();
    this.stopIdleCheck = undefined;
    this.closeSegment();
    this.heads.close();
  }
}
