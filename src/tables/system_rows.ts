// The engine's own rows, such as cursors. They take no LSN, and never wait for a transaction.
import { NEVER, NO_BYTES } from "../pages/mod_header.ts";
import { Changes, DELETE, PUT } from "./transaction/changes.ts";
import {
  type Bytes,
  type KeyBounds,
  KeyPacker,
  rangeOf,
  SYSTEM_SPACE,
  toValue,
} from "./tree/keys.ts";
import type { Clock, Row } from "./tree/row.ts";
import { scanRequest } from "./table_snapshot.ts";
import type { View } from "./view.ts";

/** System rows do not expire. */
const ANY_TIME: Clock = { now: () => 0 };

export class SystemRows {
  private readonly keys = new KeyPacker();

  /** `view` gives the rows as they are now, and `write` takes each change. */
  constructor(
    private readonly view: () => View,
    private readonly write: (change: Changes) => void,
  ) {}

  get(key: Bytes): Buffer | undefined {
    const view = this.view();
    const length = this.keys.pack(SYSTEM_SPACE, key);
    return view.get(this.keys.bytes, length, view.overlay.version, ANY_TIME);
  }

  scan(prefix: Bytes = ""): Row[] {
    return [...this.range({ prefix })];
  }

  /** Reads only as far as its caller goes. Finish with it before the lock is released. */
  *range(bounds: KeyBounds): Generator<Row> {
    const view = this.view();
    const source = view.scan(scanRequest(SYSTEM_SPACE, bounds, 0), view.overlay.version);
    for (let row; (row = source.next());) yield row;
  }

  count(bounds: KeyBounds): number {
    const view = this.view();
    return view.count(rangeOf(SYSTEM_SPACE, bounds), view.overlay.version, 0);
  }

  put(key: Bytes, value: Bytes): void {
    this.change(PUT, key, toValue(value));
  }

  delete(key: Bytes): void {
    this.change(DELETE, key, NO_BYTES);
  }

  private change(kind: number, key: Bytes, value: Buffer): void {
    const length = this.keys.pack(SYSTEM_SPACE, key);
    const change = new Changes();
    change.add(kind, this.keys.bytes, 0, length, value, 0, value.length, NEVER);
    this.write(change);
  }
}
