// The one queue of a handle. It holds writes, which the committer takes in groups, and calls, which
// are operations of several steps, such as a truncation or a transaction.
//
// 1. Nothing overtakes a call that holds its place. A call lets others pass once they can no longer
//    change its outcome, so that waiting for a reader or a callback does not stop the handle.
// 2. What a call asks of the handle while it runs, also from the application's callbacks, is queued
//    just ahead of that call. So a call never waits for something that is waiting behind it.
// 3. The queue moves once in each turn of the event loop. By then, code that awaited nothing but
//    settled promises has run to its end.
import type { AsyncLocalStorage } from "node:async_hooks";
import { hasCode } from "../errors.ts";
import { KIB } from "../limits.ts";
import { type Job, Postponed, type RecoverOptions } from "../log/mod.ts";
import { Call, type CallOptions, Link, Write } from "./queued.ts";

const SHARED_COPY_BYTES = 256 * KIB;

/** One run of a callback of the application. The timers that it sets inherit this, and may outlive it. */
interface CallbackRun {
  call: Call;
  hasEnded: boolean;
  outer: CallbackRun | undefined;
}

function newStorage<T>(): AsyncLocalStorage<T> {
  return new (process.getBuiltinModule("node:async_hooks").AsyncLocalStorage)();
}

export class CallQueue {
  /** The list is a ring, and this link stands between its last item and its first. */
  private readonly end = new Link();
  private readonly calls = new Set<Call>();
  /** Those of them that wait or hold, so that a transaction need not search the queue for one. */
  private readonly holders = new Set<Call>();
  /** Says which call the running code belongs to. Plain appends never load it. */
  private context: AsyncLocalStorage<Call> | undefined;
  private callbackRuns: AsyncLocalStorage<CallbackRun> | undefined;
  private copies: ArrayBuffer | undefined;
  private copiedBytes = 0;
  /** The calls that keep the places of writes which have stepped aside. */
  private readonly aside = new Set<Call>();
  private isScheduled = false;
  private emptied: PromiseWithResolvers<void> | undefined;

  /** `commit` is called when there are writes that may go ahead. */
  constructor(private readonly commit: () => void) {}

  /** The unfinished call, if any, to which the running code belongs. */
  get current(): Call | undefined {
    let call = this.calls.size === 0 ? undefined : this.context?.getStore();
    while (call?.state === "ended") call = call.outer;
    return call;
  }

  /** Whether a call may be waiting for the running code, which must then not wait for that call. */
  get isInCallback(): boolean {
    for (let call = this.current; call; call = call.outer) {
      let run = this.callbackRuns?.getStore();
      while (run && run.call !== call) run = run.outer;
      if (call.state !== "ended" && !run?.hasEnded) return true;
    }
    return false;
  }

  /** Runs a callback of the application, and notes its end for `isInCallback`. */
  callback<T>(work: () => T): T {
    const call = this.current;
    if (!call) return work();
    let outer = (this.callbackRuns ??= newStorage()).getStore();
    while (outer?.call.state === "ended") outer = outer.outer;
    const run: CallbackRun = { call, hasEnded: false, outer };
    let result: T | undefined;
    try {
      return result = this.callbackRuns.run(run, work);
    } finally {
      const end = (): boolean => run.hasEnded = true;
      if (result instanceof Promise) result.then(end, end);
      // Any other thenable may start its work when it is asked, so it is not asked twice.
      else if (typeof (result as PromiseLike<T> | undefined)?.then !== "function") end();
    }
  }

  /** The link before which the running code's work is queued. */
  private get place(): Link {
    let call = this.current;
    while (call?.state === "ended" || call?.state === "detached") call = call.outer;
    return call ?? this.end;
  }

  /**
   * A copy of bytes for a write that is queued straight afterwards. It is valid until that write has
   * ended. Copies share one buffer, since allocating one for each would cost more than the append.
   */
  copyForWrite(bytes: Uint8Array): Uint8Array {
    if (this.isDrained) this.copiedBytes = 0;
    const start = this.copiedBytes;
    if (start + bytes.length > SHARED_COPY_BYTES) return new Uint8Array(bytes);
    this.copiedBytes += bytes.length;
    const copy = new Uint8Array(
      this.copies ??= new ArrayBuffer(SHARED_COPY_BYTES),
      start,
      bytes.length,
    );
    copy.set(bytes);
    return copy;
  }

  write<T>(job: Job<T>, options?: RecoverOptions): Promise<T> {
    const { place } = this;
    this.schedule();
    return new Promise((resolve, reject) => {
      const write = new Write(job, resolve as Write["resolve"], reject, options);
      if (place !== this.end) write.maker = place as Call;
      write.insertBefore(place);
    });
  }

  /** Runs `work` when all that is ahead of it has taken effect. It starts out holding its place. */
  call<T>(options: CallOptions, work: (call: Call) => T | Promise<T>): Promise<T> {
    const call = new Call(options, options.background ? undefined : this.current, this.changed);
    const startsNow = options.startsEarly && this.holders.size === 0;
    call.insertBefore(options.background ? this.end : this.place);
    if (!startsNow) call.started = Promise.withResolvers();
    return call.result = this.run(call, work);
  }

  /** Marks the place of a commit whose snapshot is still open. The result takes the mark away. */
  markSnapshot(release: () => void): () => void {
    const mark = new Call({ startsEarly: true }, undefined, this.changed);
    mark.state = "passing";
    mark.releaseSnapshot = release;
    mark.insertBefore(this.place);
    return () => {
      mark.unlink();
      this.moveOn();
    };
  }

  /** Whether anything that was asked for before the running code has yet to take effect. */
  hasWorkAhead(): boolean {
    const { end, place } = this;
    for (let link = end.next; link !== place && link !== end; link = link.next) {
      if (!(link instanceof Call) || link.state !== "passing") return true;
    }
    return false;
  }

  /** The checkpoints, erasures and trims that let the running call pass, and have not ended. */
  passedCalls(): Promise<unknown>[] {
    const { end, place } = this;
    const results = [];
    for (let link = end.next; link !== place && link !== end; link = link.next) {
      if (!(link instanceof Call) || link.options.startsEarly || link.options.background) continue;
      results.push(link.result!);
    }
    return results;
  }

  /** The writes that nothing holds back. With `aheadOnly`, those ahead of the running code. */
  readyWrites(aheadOnly = false): Write[] {
    const { end } = this;
    const stop = aheadOnly ? this.place : end;
    const writes: Write[] = [];
    for (let link = end.next; link !== stop && link !== end; link = link.next) {
      if (link instanceof Write) writes.push(link);
      else if ((link as Call).state !== "passing") break;
    }
    return writes;
  }

  get hasReadyWrite(): boolean {
    let link = this.end.next;
    while (link instanceof Call && link.state === "passing") link = link.next;
    return link instanceof Write;
  }

  /** Whether nothing is queued. Consumers may still be running. */
  private get isDrained(): boolean {
    return this.end.next === this.end;
  }

  /**
   * Whether the writes after one that failed must wait for the next group, because it will be tried
   * again in its place: a postponed write, or a transaction that met a conflict.
   */
  isRetried({ outcome, maker }: Write): boolean {
    if (outcome instanceof Postponed) return !outcome.options.stepsAside;
    return maker !== undefined && hasCode(outcome, "conflict");
  }

  /** Ends a write that failed or, if it was postponed, clears its way and leaves it queued. */
  fail(write: Write, error: unknown): void {
    if (!(error instanceof Postponed)) {
      write.unlink();
      return write.reject(error);
    }
    write.failed = false;
    write.serial = Infinity;
    if (error.options.stepsAside) return this.stepAside(write, error.clearWay);
    const call = new Call({ needsPages: true }, undefined, this.changed);
    call.started = Promise.withResolvers();
    call.insertBefore(write);
    call.result = this.run(call, error.clearWay).catch((failure) => this.fail(write, failure));
  }

  /** Takes a write out of the queue until its way is clear. A call that others can pass keeps its place. */
  private stepAside(write: Write, clearWay: () => Promise<void>): void {
    const call = new Call({}, undefined, this.changed);
    call.insertBefore(write);
    write.unlink();
    for (let maker = write.maker; maker; maker = maker.outer) maker.letOthersPass();
    this.aside.add(call);
    call.result = this.run(call, async () => {
      call.letOthersPass();
      await clearWay();
      // A handle that has closed meanwhile has detached the call, and will refuse the write.
      write.insertBefore(call.state === "passing" ? call : this.end);
    }).catch(write.reject).finally(() => this.aside.delete(call));
  }

  /** Resolves when the writes that have stepped aside are back or have failed; undefined if there are none. */
  whenNoneAside(): Promise<unknown> | undefined {
    return this.aside.size === 0
      ? undefined
      : Promise.all(Array.from(this.aside, (call) => call.result));
  }

  /** Call it after writes have left the queue. */
  moveOn(): void {
    if (this.emptied || !this.isDrained) this.schedule();
  }

  /** Resolves when every write and every call has ended. */
  async whenEmpty(): Promise<void> {
    while (!this.isEmpty) await (this.emptied ??= Promise.withResolvers()).promise;
  }

  /** Refuses the calls that have not started, and takes the others out of the way of the writes. */
  dropCalls(error: () => unknown): void {
    for (const call of this.calls) {
      if (call.state === "waiting") call.started!.reject(error());
      call.detach();
    }
  }

  /** Refuses the writes that are left once the handle has closed. Call `dropCalls` first. */
  dropWrites(error: () => unknown): void {
    for (const write of this.readyWrites()) this.fail(write, error());
  }

  private get isEmpty(): boolean {
    return this.calls.size === 0 && this.isDrained;
  }

  private async run<T>(call: Call, work: (call: Call) => T | Promise<T>): Promise<T> {
    this.context ??= newStorage();
    this.calls.add(call);
    this.changed(call);
    try {
      // Awaiting here, rather than being called by the queue, keeps the caller's async context.
      if (call.started) await call.started.promise;
      else call.hold();
      return await this.context.run(call, work, call);
    } finally {
      call.detach();
      call.state = "ended";
      this.calls.delete(call);
      this.schedule();
    }
  }

  private readonly changed = (call: Call): void => {
    if (call.state === "waiting" || call.state === "holding") this.holders.add(call);
    else this.holders.delete(call);
    this.schedule();
  };

  private schedule(): void {
    if (this.isScheduled) return;
    this.isScheduled = true;
    setImmediate(this.move);
  }

  private readonly move = (): void => {
    this.isScheduled = false;
    if (this.calls.size > 0) this.startCalls();
    if (this.hasReadyWrite) this.commit();
    if (!this.emptied || !this.isEmpty) return;
    this.emptied.resolve();
    this.emptied = undefined;
  };

  private startCalls(): void {
    for (const call of this.calls) if (call.state === "brief") call.state = "passing";
    let isBehindWork = false;
    for (let link = this.end.next; link !== this.end; link = link.next) {
      if (link instanceof Call && link.state === "passing") continue;
      if (link instanceof Call) {
        const { startsEarly, needsPages } = link.options;
        const starts = link.state === "waiting" && (startsEarly || !isBehindWork);
        if (starts) {
          link.hold();
          link.started!.resolve();
        }
        if (needsPages && link.state === "holding") this.releaseSnapshotsBehind(link);
        if (!starts || !startsEarly) return;
      }
      isBehindWork = true;
    }
  }

  private releaseSnapshotsBehind(call: Call): void {
    for (let link = call.next; link !== this.end; link = link.next) {
      if (link instanceof Call) link.releaseSnapshot?.();
    }
  }
}
