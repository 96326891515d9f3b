// Moving a cursor as part of a transaction. It is apart from cursors.ts because transactions use it.
import { WalError } from "../errors.ts";
import { checkName } from "../limits.ts";
import type { TableTransaction } from "../tables/mod.ts";
import { checkPosition, newCursor, readCursor, writeCursor } from "../engine/mod_upkeep.ts";

/**
 * Makes the commit move the cursor to `lsn`, or fail with kind `condition` if the cursor has got
 * there already, or is not at `from`. So of two transactions for one entry, one commits.
 */
export function moveCursorIn(
  transaction: TableTransaction,
  name: string,
  lsn: number,
  from?: number,
): void {
  checkName("cursor name", name);
  transaction.check((rows, firstEntryLsn, { log }) => {
    checkPosition(log, lsn, firstEntryLsn - 1);
    const cursor = readCursor(log, rows, name) ?? newCursor(log, name);
    const { position } = cursor;
    if (position >= lsn || position !== (from ?? position)) {
      const expected = from === undefined || position >= lsn
        ? `before LSN ${lsn}`
        : `at LSN ${from}`;
      const message = `cursor ${JSON.stringify(name)} is at LSN ${position}, not ${expected}; ` +
        "nothing was committed";
      throw new WalError("condition", message, { lsn: position });
    }
    writeCursor(log, rows, { ...cursor, position: lsn });
  });
}
