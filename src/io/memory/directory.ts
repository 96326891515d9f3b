// A directory of the in-memory disk. Each unsynced create, rename or removal may be lost in a power
// cut, in any order, with two limits that real file systems keep too: a rename is never half done,
// and a change never outlives an earlier change to the same name.
import { MemoryFile } from "./file.ts";
import type { SeededRandom } from "./seeded_random.ts";

export type MemoryNode = MemoryFile | MemoryDirectory;

/** One create, rename or removal. A rename shows in two names, perhaps of two directories. */
export class NameChange {
  durable = false;
  /** The changes that last touched the same names. */
  earlier: NameChange[] = [];
}

interface Binding {
  name: string;
  node: MemoryNode | undefined;
  change: NameChange;
}

export class MemoryDirectory {
  readonly entries: Map<string, MemoryNode> = new Map();
  /** Given when someone first asks for the directory's identity. A copy of the disk keeps it. */
  number: number | undefined;
  readonly #durable = new Map<string, MemoryNode>();
  readonly #lastChange = new Map<string, NameChange>();
  #unsynced: Binding[] = [];

  /** Points `name` at `node`, or removes it. */
  bind(name: string, node: MemoryNode | undefined, change: NameChange): void {
    const earlier = this.#lastChange.get(name);
    if (earlier) change.earlier.push(earlier);
    this.#lastChange.set(name, change);
    this.#unsynced.push({ name, node, change });
    assign(this.entries, name, node);
  }

  sync(): void {
    const settled = new Set<NameChange>();
    for (const { name, node, change } of this.#unsynced) {
      assign(this.#durable, name, node);
      keep(change, settled);
    }
    for (const change of settled) {
      change.durable = true;
      change.earlier = [];
    }
    this.#unsynced = [];
    this.#lastChange.clear();
  }

  /** A copy of the tree with all that is visible made durable. */
  clone(): MemoryDirectory {
    return this.#holding(this.entries, (node) => node.clone());
  }

  /** A copy of the tree as a power cut might leave it. */
  crash(random: SeededRandom): MemoryDirectory {
    const kept = new Set<NameChange>();
    const keptPercent = [100, 70, 30, 0][random.below(4)];
    for (const change of this.#unsyncedBelow()) {
      if (random.below(100) < keptPercent) keep(change, kept);
    }
    return this.#crashed(random, kept);
  }

  #unsyncedBelow(): Set<NameChange> {
    const changes = new Set<NameChange>();
    const directories = new Set<MemoryDirectory>([this]);
    for (const directory of directories) {
      for (const node of directory.#durable.values()) {
        if (node instanceof MemoryDirectory) directories.add(node);
      }
      for (const { node, change } of directory.#unsynced) {
        if (node instanceof MemoryDirectory) directories.add(node);
        changes.add(change);
      }
    }
    return changes;
  }

  #crashed(random: SeededRandom, kept: Set<NameChange>): MemoryDirectory {
    const entries = new Map(this.#durable);
    for (const { name, node, change } of this.#unsynced) {
      if (change.durable || kept.has(change)) assign(entries, name, node);
    }
    return this.#holding(
      entries,
      (node) => node instanceof MemoryFile ? node.crash(random) : node.#crashed(random, kept),
    );
  }

  #holding(
    entries: Map<string, MemoryNode>,
    copy: (node: MemoryNode) => MemoryNode,
  ): MemoryDirectory {
    const directory = new MemoryDirectory();
    directory.number = this.number;
    for (const [name, original] of entries) {
      const node = copy(original);
      if (node instanceof MemoryFile) node.references = 1;
      directory.entries.set(name, node);
      directory.#durable.set(name, node);
    }
    return directory;
  }
}

/** The room that the files in and below `node` take. */
export function bytesBelow(node: MemoryNode): number {
  if (node instanceof MemoryFile) return node.usedBytes;
  let total = 0;
  for (const child of node.entries.values()) total += bytesBelow(child);
  return total;
}

function assign(entries: Map<string, MemoryNode>, name: string, node?: MemoryNode): void {
  if (node) entries.set(name, node);
  else entries.delete(name);
}

/** Adds a change to `kept`, with all the changes that it builds on. */
function keep(change: NameChange, kept: Set<NameChange>): void {
  const waiting = [change];
  for (let next = waiting.pop(); next; next = waiting.pop()) {
    if (kept.has(next)) continue;
    kept.add(next);
    waiting.push(...next.earlier);
  }
}
