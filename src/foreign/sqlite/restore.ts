// Writes a SQLite database as it was after one of the commits in its log.
import { WalError } from "../../errors.ts";
import { counted } from "../../units.ts";
import { isFile, statOf } from "../files/listing.ts";
import { OpenFiles } from "../files/log_file.ts";
import { writeNewFile } from "../files/new_file.ts";
import type { Location } from "../format.ts";
import { DatabaseView } from "./database.ts";
import { readHeader } from "./frames.ts";
import { databaseOf } from "./reader.ts";

export interface SqliteRestore {
  /** The commit that the new database ends with. The log's first is 1. */
  commit: number;
  /** The last frame of that commit. */
  frame: number;
  pages: number;
  /** False if the log has later commits. */
  reachedEnd: boolean;
}

function refuse(kind: "invalid" | "damaged", file: string, message: string): never {
  throw new WalError(kind, message, { file });
}

/** `firstDamage` says why the sound commits may not be all that the log once had. */
export function restoreDatabase(
  log: Location,
  destination: string,
  to: number | undefined,
  firstDamage: WalError | undefined,
): SqliteRestore {
  const path = log.members[0]?.path;
  if (!path) {
    refuse(
      "invalid",
      log.root,
      `${log.lockFiles.at(-1)} has no log, so there is nothing to restore from`,
    );
  }
  const database = databaseOf(path);
  if (database === path || !isFile(database)) {
    refuse(
      "invalid",
      path,
      `${path} needs its database beside it, under the same name without -wal`,
    );
  }
  // A log left under the new name would be laid over the new database when it is opened.
  const taken = ["", "-wal", "-journal"].map((suffix) => destination + suffix).find(statOf);
  if (taken) refuse("invalid", taken, `${taken} exists already; give a new name`);
  const files = new OpenFiles();
  try {
    const wal = files.open(path);
    const header = readHeader(wal);
    if (!header) throw firstDamage ?? refuse("invalid", path, `${path} holds no commit`);
    const view = new DatabaseView(files.open(database), wal, header, to);
    const all = to === undefined ? view : new DatabaseView(view.database, wal, header);
    if (view.commits < (to ?? Infinity) && firstDamage) {
      throw new WalError(
        "damaged",
        `${firstDamage.message}, or stop before it with \`{ to: ${view.commits} }\``,
        firstDamage,
      );
    }
    if (view.commits < (to ?? 0)) {
      refuse(
        "invalid",
        path,
        `${path} holds ${counted(view.commits, "commit")}, so there is no commit ${to}`,
      );
    }
    const pages = view.pages ?? Math.ceil(view.database.size / header.pageBytes);
    if (pages * header.pageBytes > view.database.size + wal.size + header.pageBytes) {
      refuse(
        "damaged",
        database,
        `${database} is shorter than its log says, so it is not this log's database`,
      );
    }
    const checkUnmoved = (): void => {
      files.refresh();
      if (readHeader(wal)?.salts.equals(header.salts) && !view.isOvertaken()) return;
      const message = `a checkpoint has already put later pages in ${database}, so it cannot go ` +
        `back to commit ${view.commits}; give a later commit, or use a backup`;
      refuse("invalid", database, message);
    };
    checkUnmoved();
    writeNewFile(destination, { like: database, mustBeNew: true }, (write) => {
      for (let page = 1; page <= pages; page++) {
        const bytes = view.page(page);
        write(bytes.length === header.pageBytes ? bytes : Buffer.concat([bytes], header.pageBytes));
      }
      // The owner may be running, and may have checkpointed while we copied.
      checkUnmoved();
    });
    return {
      commit: view.commits,
      frame: view.lastFrame,
      pages,
      reachedEnd: view.commits === all.commits,
    };
  } finally {
    files.closeAll();
  }
}
