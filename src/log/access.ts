// What tables and tools are given to write with.
import type { Origin } from "./body.ts";

/** Who is asking, and as of when. A call without one gets an empty context. */
export interface OperationContext {
  /** Logged with what the call writes. */
  principal?: string;
  requestId?: string;
  /** Reads see the store as it was when this snapshot was taken. */
  snapshot?: { readonly lsn: number };
}

declare const granted: unique symbol;

/** Leave to write. Only the write gate can make one, so a change without it does not compile. */
export interface Consent {
  readonly [granted]: true;
  readonly origin: Origin | undefined;
}
