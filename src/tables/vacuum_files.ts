// Where a vacuum builds its copy of the page file. The names are those of spools, so a recovery of
// the log removes them, and so does every rewrite: no plaintext copy outlasts an encryption.
import { listIfPresent } from "../io/mod.ts";
import { type Log, SPOOL } from "../log/mod.ts";
import type { PagePaths } from "../pages/mod_header.ts";

/** A vacuum holds this lock from start to end. */
export const VACUUM_LOCK = "vacuum";

export function vacuumPaths({ layout }: Log): PagePaths {
  const [pages, shadow, staging] = ["0", "1", "2"].map((number) =>
    layout.pathOf(`${SPOOL}/${number.padStart(16, "0")}.spool`)
  );
  return { pages, shadow, staging };
}

export function removeVacuumFiles(log: Log): void {
  for (const path of Object.values(vacuumPaths(log))) log.disk.remove(path);
}

/** Frees the space of a vacuum that was killed. */
export function removeAbandonedVacuum(log: Log): void {
  // Other spools have a name only for an instant.
  if (listIfPresent(log.disk, log.layout.pathOf(SPOOL)).length === 0) return;
  const lock = log.lock(VACUUM_LOCK);
  try {
    if (lock.tryLock("exclusive")) removeVacuumFiles(log);
  } finally {
    lock.close();
  }
}
