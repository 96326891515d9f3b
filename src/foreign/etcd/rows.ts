// A log's puts and deletes as the rows of one table, for `import`.
import { counted } from "../../units.ts";
import { type RowChange, rowChange, rowLines } from "../decode/row_changes.ts";
import type { Fields, ImportSource } from "../format.ts";

const TABLE = "default";

/** What only the whole log can tell about an entry. Entries are named by their place in the log. */
class Hindsight {
  /** Where an index was repeated, which replaces that entry and all later ones. */
  readonly #restarts: { at: number; index: number }[] = [];
  readonly #revokedAt = new Map<unknown, number>();
  conditional = 0;
  /** Puts that etcd refused, since their lease did not exist. */
  readonly refused = new Set<number>();

  constructor(records: Iterable<Fields>) {
    let [at, lastIndex] = [0, 0];
    const isLive = new Map<unknown, boolean>();
    let isWholeHistory = false;
    for (const fields of records) {
      const index = fields.index as number;
      if (index <= lastIndex) this.#restarts.push({ at, index });
      isWholeHistory ||= index === 1;
      if (/^lease_(grant|revoke)/.test(String(fields.op))) {
        isLive.set(fields.lease, fields.op === "lease_grant");
      }
      const puts = [fields, ...(fields.success ?? []) as Fields[]].filter(({ op, lease }) =>
        op === "put" && lease
      );
      if (puts.some(({ lease }) => !(isLive.get(lease) ?? !isWholeHistory))) this.refused.add(at);
      if (fields.op === "lease_revoke") this.#revokedAt.set(fields.lease, at);
      if ((fields.conditions as unknown[] | undefined)?.length) this.conditional++;
      [at, lastIndex] = [at + 1, index];
    }
  }

  isReplaced(at: number, index: number): boolean {
    return this.#restarts.some((restart) => restart.at > at && restart.index <= index);
  }

  isRevoked(at: number, lease: unknown): boolean {
    return (this.#revokedAt.get(lease) ?? -1) > at;
  }
}

function* changesOf(fields: Fields, at: number, hindsight: Hindsight): Generator<RowChange> {
  if (fields.op === "txn" && (fields.conditions as unknown[]).length === 0) {
    for (const inner of fields.success as Fields[]) yield* changesOf(inner, at, hindsight);
  } else if (fields.op === "put" && !fields.keeps_value) {
    yield rowChange(TABLE, fields, !hindsight.isRevoked(at, fields.lease));
  } else if (fields.op === "delete") {
    const change = rowChange(TABLE, fields, false);
    // An end of one zero byte means all the keys from there on.
    yield fields.end === "\0" ? { ...change, end: Buffer.alloc(0) } : change;
  }
}

export function* importLines({ records, warn }: ImportSource): Generator<Fields> {
  const hindsight = new Hindsight(records());
  if (hindsight.conditional > 0) {
    const transactions = counted(hindsight.conditional, "transaction");
    warn(`left out ${transactions} with conditions, since the log does not say which branch ran`);
  }
  yield* rowLines(function* () {
    let at = 0;
    for (const fields of records()) {
      if (!hindsight.refused.has(at) && !hindsight.isReplaced(at, fields.index as number)) {
        yield* changesOf(fields, at, hindsight);
      }
      at++;
    }
  });
}
