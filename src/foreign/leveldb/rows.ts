// A log's puts and deletes as rows, for `import`. Each column family is a table.
import { counted } from "../../units.ts";
import { type RowChange, rowChange, rowLines } from "../decode/row_changes.ts";
import type { Fields, ImportSource } from "../format.ts";

const DELETES = ["delete", "single_delete", "delete_range"];
/** Only the program that owns the database knows what these make of a value. */
const OPAQUE = ["merge", "blob_index", "put_entity", "timed_put", "unknown"];

function changeOf(fields: Fields): RowChange | undefined {
  const table = fields.column_family ? `family_${fields.column_family}` : "default";
  const isPut = fields.op === "put";
  return isPut || DELETES.includes(fields.op as string)
    ? rowChange(table, fields, isPut)
    : undefined;
}

/** The changes of a prepared transaction take effect at its commit. */
function* changesIn(records: Iterable<Fields>): Generator<RowChange> {
  const prepared = new Map<unknown, RowChange[]>();
  let preparing: RowChange[] | undefined;
  for (const fields of records) {
    const xid = fields.xid ?? fields.xid_base64;
    const change = changeOf(fields);
    if (change && preparing) preparing.push(change);
    else if (change) yield change;
    else if (fields.op === "begin_prepare") preparing = [];
    else if (fields.op === "end_prepare") {
      prepared.set(xid, preparing ?? []);
      preparing = undefined;
    } else if (fields.op === "commit") yield* prepared.get(xid) ?? [];
    if (fields.op === "commit" || fields.op === "rollback") prepared.delete(xid);
  }
}

export function* importLines({ records, warn }: ImportSource): Generator<Fields> {
  let opaque = 0;
  for (const { op } of records()) if (OPAQUE.includes(op as string)) opaque++;
  if (opaque > 0) {
    warn(
      `left out ${
        counted(opaque, "operation")
      }, such as merges, whose result only the database can work out`,
    );
  }
  yield* rowLines(() => changesIn(records()));
}
