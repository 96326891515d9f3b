// What waits in a handle's queue: writes and calls, linked in a ring.
import type { Job, RecoverOptions } from "../log/mod.ts";

export interface CallOptions {
  /** Starts before the earlier writes are committed. Transactions do, so as to share their sync. */
  startsEarly?: boolean;
  /** Needs the page file to itself, so the transactions behind it must give up their snapshots. */
  needsPages?: boolean;
  /** Nobody asked for it. It goes to the end of the queue, and no other call waits for its end. */
  background?: boolean;
}

export class Link {
  previous: Link = this;
  next: Link = this;

  insertBefore(other: Link): void {
    this.previous = other.previous;
    this.next = other;
    other.previous = other.previous.next = this;
  }

  unlink(): void {
    this.previous.next = this.next;
    this.next.previous = this.previous;
    this.previous = this.next = this;
  }
}

export class Write extends Link {
  /** What the job returned, or threw. */
  outcome: unknown;
  failed = false;
  /** The outcome holds once the log has reached this serial. */
  serial = Infinity;
  /** The running call that made it, if any. */
  maker: Call | undefined;

  constructor(
    readonly job: Job<unknown>,
    readonly resolve: (result: unknown) => void,
    readonly reject: (error: unknown) => void,
    readonly options?: RecoverOptions,
  ) {
    super();
  }
}

/** `brief` holds its place until the queue next moves. `detached` runs on outside the queue. */
type CallState = "waiting" | "holding" | "brief" | "passing" | "detached" | "ended";

export class Call extends Link {
  state: CallState = "waiting";
  /** Closes the snapshot that this call has open, for a call ahead of it that needs the pages. */
  releaseSnapshot: (() => void) | undefined;
  started: PromiseWithResolvers<void> | undefined;
  result: Promise<unknown> | undefined;

  constructor(
    readonly options: CallOptions,
    readonly outer: Call | undefined,
    private readonly changed: (call: Call) => void,
  ) {
    super();
  }

  hold(): void {
    this.become("holding");
  }

  holdBriefly(): void {
    this.become("brief");
  }

  letOthersPass(): void {
    this.become("passing");
  }

  /** Leaves the queue. From here on, what it asks for goes to the end like anything else. */
  detach(): void {
    this.become("detached");
    this.unlink();
  }

  private become(state: CallState): void {
    if (this.state === "ended" || this.state === "detached") return;
    this.state = state;
    this.changed(this);
  }
}
