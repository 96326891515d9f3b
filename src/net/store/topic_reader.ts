// The GET cursor of one topic.
import { WalError } from "../../errors.ts";
import { itemLength } from "../../log/mod.ts";
import { Consumer } from "../../queue/mod.ts";
import type { Engine } from "../../engine/mod.ts";
import type { Demand } from "../server/backend.ts";
import { skipAdvice, topicCursorName } from "../protocol/cursor_names.ts";
import { whyUnsendable } from "../protocol/protocol.ts";
import type { WhenReadable } from "./topics.ts";

/** It holds the cursor's lock during a `take`, and for as long as what it took is not saved. */
export class TopicReader {
  /** Set by each `take`, and cleared by whoever looks for idle readers. */
  wasUsed = true;
  private consumer: Consumer | undefined;
  private unsaved = 0;
  private turn: Promise<unknown> = Promise.resolve();
  private calls = 0;

  constructor(
    private readonly engine: Engine,
    private readonly whenReadable: WhenReadable,
    private readonly topic: string,
    private readonly commitEvery: number,
  ) {}

  get isBusy(): boolean {
    return this.calls > 0;
  }

  /** Resolves when the calls made so far have ended. */
  async settled(): Promise<void> {
    await this.turn;
  }

  /** The last LSN taken, while that is ahead of the saved cursor. */
  get unsavedPosition(): number | undefined {
    return this.unsaved > 0 ? this.consumer?.reached : undefined;
  }

  /** See `Backend.take`. */
  take(demand: Demand): Promise<Buffer[] | undefined> {
    this.wasUsed = true;
    return this.inTurn(async () => {
      while (!demand.signal.aborted) {
        try {
          const payloads = await this.takeOnce(demand);
          if (payloads) return payloads;
        } catch (error) {
          // The cursor was deleted, and the next round makes it again.
          if (!this.forgetIfDeleted(error)) throw error;
        }
      }
    });
  }

  /** Saves the cursor if entries were taken since it was last saved. */
  save(): Promise<void> {
    return this.inTurn(async () => {
      if (this.unsaved === 0) return;
      await this.consumer!.commit().catch((error) => {
        if (!this.forgetIfDeleted(error)) throw error;
      });
      this.unsaved = 0;
    });
  }

  /** Saves the cursor and lets go of its files. */
  async close(): Promise<void> {
    try {
      await this.save();
    } finally {
      this.consumer?.close();
    }
  }

  private inTurn<T>(work: () => Promise<T>): Promise<T> {
    this.calls++;
    const result = this.turn.then(work).finally(() => {
      this.calls--;
      if (this.unsaved === 0) this.consumer?.release();
    });
    this.turn = result.catch(() => {});
    return result;
  }

  private forgetIfDeleted(error: unknown): boolean {
    if (!this.consumer || (error as WalError).kind !== "not-found") return false;
    this.consumer.close();
    this.consumer = undefined;
    this.unsaved = 0;
    return true;
  }

  /** Undefined if it was called off, or has to look again. */
  private async takeOnce({ entries, maxBytes, signal }: Demand): Promise<Buffer[] | undefined> {
    const { engine, topic } = this;
    const consumer = this.consumer ??= await this.whenReadable(() =>
      Consumer.open(engine, topicCursorName("serve", topic), { topic })
    );
    if (!await consumer.claim(undefined, signal)) return undefined;
    await this.whenReadable(() => consumer.look());
    if (signal.aborted) return undefined;
    const before = consumer.reached;
    // The commit may wait long for the write lock, and saves only what is still taken by then.
    const putBack = (): void => consumer.restartAfter(before);
    try {
      const payloads = this.gather(consumer, entries, maxBytes);
      consumer.keepRest();
      // Delayed entries that were set aside must be saved, and one of them may be due by then.
      const hadJobs = consumer.jobs?.hasUnsaved;
      if (this.unsaved + payloads.length < this.commitEvery && !hadJobs) {
        this.unsaved += payloads.length;
        return payloads;
      }
      signal.addEventListener("abort", putBack);
      const isSaved = await consumer.commit();
      this.unsaved = 0;
      return isSaved && (payloads.length > 0 || !hadJobs) ? payloads : undefined;
    } catch (error) {
      putBack();
      throw error;
    } finally {
      signal.removeEventListener("abort", putBack);
    }
  }

  /** Copies of the next entries, up to one that cannot be read or sent. That fails if it is first. */
  private gather(consumer: Consumer, maxEntries: number, maxBytes: number): Buffer[] {
    const payloads: Buffer[] = [];
    const before = consumer.reached;
    try {
      for (let bytesLeft = maxBytes; payloads.length < maxEntries;) {
        const size = payloads.length === 0 ? consumer.nextSize() ?? 0 : 0;
        const run = consumer.take(maxEntries - payloads.length, Math.max(bytesLeft, size));
        if (!run) break;
        const copy = Buffer.from(run.payload);
        for (let index = 0, at = 0; index < run.count; index++, at++) {
          const payload = copy.subarray(at, at += itemLength(run, index));
          this.requireSendable(payload, run.lsn + index);
          payloads.push(payload);
        }
        bytesLeft -= copy.length;
      }
    } catch (error) {
      if (payloads.length === 0) throw error;
      // A delayed entry lies behind the cursor, so the good ones are taken again from the start.
      consumer.restartAfter(before);
      return this.gather(consumer, payloads.length, maxBytes);
    }
    return payloads;
  }

  private requireSendable(payload: Buffer, lsn: number): void {
    const obstacle = whyUnsendable(payload);
    if (!obstacle) return;
    const advice = skipAdvice(this.engine.log.path, this.consumer!.cursor.name, lsn);
    throw new WalError("limit", `the entry at LSN ${lsn} ${obstacle}; ${advice}`, { lsn });
  }
}
