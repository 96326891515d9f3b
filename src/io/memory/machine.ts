// What the simulated processes of one in-memory disk share: names, space, locks and the clock.
import { systemError } from "../../errors.ts";
import { bytesBelow, MemoryDirectory, type MemoryNode, NameChange } from "./directory.ts";
import { MemoryFile } from "./file.ts";
import type { SeededRandom } from "./seeded_random.ts";

/** Where a path leads. `node` is undefined if its last name is free. */
export interface Place {
  parent: MemoryDirectory;
  name: string;
  node: MemoryNode | undefined;
}

const PATHS_REMEMBERED = 1000;
/** Splitting its path would be most of the cost of a call. */
const recentPaths = new Map<string, string[]>();

function namesOf(path: string): string[] {
  let names = recentPaths.get(path);
  if (names) return names;
  if (recentPaths.size === PATHS_REMEMBERED) recentPaths.clear();
  recentPaths.set(path, names = []);
  for (const name of path.split("/")) {
    if (name === "..") names.pop();
    else if (name !== "" && name !== ".") names.push(name);
  }
  return names;
}

export class MemoryMachine {
  capacityBytes = Infinity;
  usedBytes: number;
  readOnly = false;
  keepsReserve = false;
  /** For each locked file, its holders and whether each holds it exclusively. */
  readonly locks: Map<object, Map<object, boolean>> = new Map();
  readonly watchers: Set<{ node: MemoryNode; changed: () => void }> = new Set();
  readonly everySecond: Set<() => void> = new Set();
  #checkedAtMs = 0;
  readonly #numbers = new WeakMap<MemoryNode, number>();
  lastNumber = 0;
  readonly #directoryLocks = new Map<string, object>();
  /** Timers run on this, so that setting the clock neither fires nor delays them. */
  #elapsedMs = 0;
  readonly #timers: { dueMs: number; wake: () => void }[] = [];

  constructor(
    readonly root: MemoryDirectory,
    readonly random: SeededRandom,
    readonly bootId: number,
    public timeMs: number,
  ) {
    this.usedBytes = bytesBelow(root);
  }

  /** The place of `path`, or the errno name of why it has none. Relative paths start at the root. */
  find(path: string): Place | "ENOENT" | "ENOTDIR" {
    const place: Place = { parent: this.root, name: "", node: this.root };
    for (const name of namesOf(path)) {
      if (!(place.node instanceof MemoryDirectory)) return place.node ? "ENOTDIR" : "ENOENT";
      place.parent = place.node;
      place.name = name;
      place.node = place.parent.entries.get(name);
    }
    return place;
  }

  get elapsedMs(): number {
    return this.#elapsedMs;
  }

  nodeAt(path: string): MemoryNode | undefined {
    const place = this.find(path);
    return typeof place === "string" ? undefined : place.node;
  }

  identityOf(node: MemoryNode): string {
    if (node instanceof MemoryDirectory) return `0:${node.number ??= ++this.lastNumber}`;
    if (!this.#numbers.has(node)) this.#numbers.set(node, ++this.lastNumber);
    return `0:${this.#numbers.get(node)}`;
  }

  /** What stands in `locks` for the lock of this name on a directory. */
  directoryLock(directory: MemoryNode, name: string): object {
    const key = `${this.identityOf(directory)}/${name}`;
    if (!this.#directoryLocks.has(key)) this.#directoryLocks.set(key, {});
    return this.#directoryLocks.get(key)!;
  }

  place(action: string, path: string): Place {
    const place = this.find(path);
    if (typeof place === "string") throw systemError(action, path, place);
    return place;
  }

  directory(action: string, path: string): MemoryDirectory {
    const { node } = this.place(action, path);
    if (node instanceof MemoryDirectory) return node;
    throw systemError(action, path, node ? "ENOTDIR" : "ENOENT");
  }

  file(action: string, path: string): MemoryFile {
    const { node } = this.place(action, path);
    if (node instanceof MemoryFile) return node;
    throw systemError(action, path, node ? "EISDIR" : "ENOENT");
  }

  requireWritable(action: string, path: string): void {
    if (this.readOnly) throw systemError(action, path, "EROFS");
  }

  create(path: string): MemoryFile {
    const { parent, name, node } = this.place("create", path);
    if (node) throw systemError("create", path, "EEXIST");
    this.requireWritable("create", path);
    const file = new MemoryFile();
    file.references = 1;
    parent.bind(name, file, new NameChange());
    return file;
  }

  rename(from: string, to: string): void {
    const source = this.place("rename", from);
    const target = this.place("rename", to);
    if (!source.node) throw systemError("rename", from, "ENOENT");
    this.requireWritable("rename", from);
    if (source.node === target.node) return;
    if (target.node instanceof MemoryDirectory) {
      if (source.node instanceof MemoryFile) throw systemError("rename", to, "EISDIR");
      if (target.node.entries.size > 0) throw systemError("rename", to, "ENOTEMPTY");
    } else if (target.node && source.node instanceof MemoryDirectory) {
      throw systemError("rename", to, "ENOTDIR");
    }
    const change = new NameChange();
    source.parent.bind(source.name, undefined, change);
    target.parent.bind(target.name, source.node, change);
    this.release(target.node);
  }

  remove(path: string): void {
    const place = this.find(path);
    if (typeof place === "string" || !place.node) return;
    this.requireWritable("remove", path);
    if (place.node instanceof MemoryDirectory && place.node.entries.size > 0) {
      throw systemError("remove", path, "ENOTEMPTY");
    }
    place.parent.bind(place.name, undefined, new NameChange());
    this.release(place.node);
  }

  /** Writes as much of `bytes` as there is room for, and returns the count. */
  write(file: MemoryFile, bytes: Uint8Array, position: number): number {
    const before = file.usedBytes;
    const limit = before + Math.max(0, this.capacityBytes - this.usedBytes);
    const count = Math.max(0, Math.min(bytes.length, limit - position));
    file.write(count < bytes.length ? bytes.subarray(0, count) : bytes, position);
    this.usedBytes += file.usedBytes - before;
    this.notify(file);
    return count;
  }

  truncate(file: MemoryFile, size: number): void {
    const before = file.usedBytes;
    file.truncate(size);
    this.usedBytes += file.usedBytes - before;
    this.notify(file);
  }

  /** Drops one name of, or one handle on, a file. */
  release(node: MemoryNode | undefined): void {
    if (node instanceof MemoryFile && --node.references === 0) this.usedBytes -= node.usedBytes;
  }

  notify(node: MemoryNode): void {
    for (const watcher of this.watchers) {
      if (watcher.node !== node) continue;
      queueMicrotask(() => this.watchers.has(watcher) && watcher.changed());
    }
  }

  tryLock(node: object, holder: object, exclusive: boolean): boolean {
    const holders = this.locks.get(node) ?? new Map<object, boolean>();
    for (const [other, otherExclusive] of holders) {
      if (other !== holder && (exclusive || otherExclusive)) return false;
    }
    this.locks.set(node, holders.set(holder, exclusive));
    return true;
  }

  advance(durationMs: number): void {
    this.#elapsedMs += durationMs;
    this.timeMs += durationMs;
  }

  /** Each turn of the event loop wakes the sleeper that is due first, and moves the clock to it. */
  sleep(durationMs: number): Promise<void> {
    return new Promise((wake) => {
      const dueMs = this.#elapsedMs + durationMs;
      const after = this.#timers.findLastIndex((timer) => timer.dueMs <= dueMs);
      this.#timers.splice(after + 1, 0, { dueMs, wake });
      if (this.#timers.length === 1) this.#wakeNext();
    });
  }

  #wakeNext(): void {
    setImmediate(() => {
      const timer = this.#timers.shift()!;
      this.advance(Math.max(0, timer.dueMs - this.#elapsedMs));
      if (this.#timers.length > 0) this.#wakeNext();
      timer.wake();
      if (this.#elapsedMs - this.#checkedAtMs < 1000) return;
      this.#checkedAtMs = this.#elapsedMs;
      for (const check of this.everySecond) check();
    });
  }
}
