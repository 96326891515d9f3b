// Files go away under a writer that has the store open. It may fail, or it may acknowledge into the
// files that the path names now, but it must not acknowledge into files that nobody will read.
import { WalError } from "../../../src/errors.ts";
import type { MemoryDisk } from "../../../src/io/memory/memory_disk.ts";
import type { Engine } from "../../../src/engine/engine.ts";
import { copyTree, readTree, removeTree } from "../files.ts";
import { openReader, readEntries, STORE } from "../look.ts";
import { addEntries, makeEntries } from "../operations/entries.ts";
import { type Entry, insist, sameContent } from "../state.ts";
import { SEGMENT } from "./harms.ts";
import type { Life } from "./life.ts";

const ASIDE = "/data/aside";

function newestSegment(disk: MemoryDisk): string {
  return `${STORE}/${[...readTree(disk, STORE).keys()].findLast((name) => SEGMENT.test(name))}`;
}

const MOVES: Record<string, (disk: MemoryDisk, life: Life) => void> = {
  "the store is deleted": (disk) => removeTree(disk, STORE),
  "the store is moved away": (disk) => disk.rename(STORE, ASIDE),
  "the store is swapped for an older copy": (disk, { dice, moments }) => {
    disk.rename(STORE, ASIDE);
    copyTree(dice.pick(moments).disk, STORE, disk, STORE);
  },
  "the newest segment is deleted": (disk) => disk.remove(newestSegment(disk)),
  "the newest segment is moved away": (disk) => disk.rename(newestSegment(disk), ASIDE),
  "the segments' directory is moved away": (disk) => disk.rename(`${STORE}/wal`, ASIDE),
};

async function append(life: Life, engine: Engine): Promise<Entry> {
  const [entry] = makeEntries(life.step, 1);
  entry.lsn = await engine.write(engine.permit(), (writer) => addEntries(writer, [entry]));
  return entry;
}

async function canBeRead(life: Life, disk: MemoryDisk, entry: Entry): Promise<boolean> {
  const opened = await openReader(disk, life.history);
  if (!opened) return false;
  try {
    const found = readEntries(opened.engine.refreshed(), { from: entry.lsn });
    return found.some((seen) => sameContent(entry, seen));
  } finally {
    opened.engine.closeNow();
  }
}

export async function moveUnderWriter(life: Life): Promise<void> {
  const disk = life.fork(life.disk);
  const [name, move] = life.dice.pick(Object.entries(MOVES));
  life.trace(`under a writer, ${name}`);
  await life.command(async (engine) => {
    for (let left = life.dice.between(1, 3); left > 0; left--) await append(life, engine);
    move(disk, life);
    for (let left = 2; left > 0; left--) {
      const entry = await append(life, engine).catch((error) => {
        if (!(error instanceof WalError)) throw error;
      });
      if (!entry) continue;
      const isKept = await canBeRead(life, disk, entry).catch(() => false);
      insist(isKept, `${name}, and a writer acknowledges LSN ${entry.lsn}, which cannot be read`);
    }
  }, disk);
}
