// Gathers the PUTs of all connections into one write of the store.
import { entryLabel, type LogWriter } from "../../log/mod.ts";
import type { Engine } from "../../engine/mod.ts";
import { MAX_MESSAGE_BYTES, type Put } from "../protocol/protocol.ts";

/** No payload holds this byte. */
const NOT_UTF8 = 0xff;

/** Told that the first `kept` of its PUTs are acknowledged, and why the others failed. */
export type PutsDone = (kept: number, error: unknown) => void;

/** A promise for each request would cost more than all the rest of its work here. */
export class PutBatcher {
  private readonly joined = Buffer.allocUnsafeSlow(2 * MAX_MESSAGE_BYTES);
  private puts: Put[] = [];
  private callers: { count: number; done: PutsDone }[] = [];

  constructor(private readonly engine: Engine) {}

  add(puts: Put[], done: PutsDone): void {
    for (const put of puts) this.puts.push(put);
    if (this.callers.push({ count: puts.length, done }) === 1) this.write();
  }

  /** The batch stays open until the lock is held, and its job runs. */
  private async write(): Promise<void> {
    const { engine, puts, callers } = this;
    const closeBatch = (): void => {
      if (this.puts === puts) [this.puts, this.callers] = [[], []];
    };
    let kept = 0;
    let failure: unknown;
    try {
      await engine.write(engine.permit(), (writer) => {
        closeBatch();
        engine.requireRoom(writer);
        const firstLsn = writer.nextLsn;
        // A commit that fails has still kept what a rotation acknowledged.
        writer.onUndo(() => kept = Math.max(0, engine.log.end.lsn - firstLsn));
        this.addAll(writer, puts);
      });
      kept = puts.length;
    } catch (error) {
      closeBatch();
      failure = error;
    }
    for (const { count, done } of callers) {
      done(Math.min(count, kept), failure);
      kept = Math.max(0, kept - count);
    }
  }

  /** Lays the payloads of a topic end to end, which the writer takes in one call. */
  private addAll(writer: LogWriter, puts: Put[]): void {
    const { joined } = this;
    let used = 0;
    for (let at = 0; at < puts.length; at++) {
      const { topic, message, start, end } = puts[at];
      used += message.copy(joined, used, start, end);
      joined[used++] = NOT_UTF8;
      if (used < MAX_MESSAGE_BYTES && puts[at + 1]?.topic === topic) continue;
      const label = entryLabel({ topic }, writer.nowUs, undefined);
      writer.addDelimited(label, joined.subarray(0, used), NOT_UTF8);
      used = 0;
    }
  }
}
