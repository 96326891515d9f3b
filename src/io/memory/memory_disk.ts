import { systemError, WalError } from "../../errors.ts";
import type { Disk, DiskFile, DiskLock, DiskStat, OpenMode } from "../disk.ts";
import type { CallOf, DiskFault } from "./calls.ts";
import { MemoryDirectory, NameChange } from "./directory.ts";
import { MemoryFile } from "./file.ts";
import { openDirectoryLock, openFile, openLock } from "./handles.ts";
import { MemoryMachine } from "./machine.ts";
import { MemoryProcess } from "./process.ts";
import { SeededRandom } from "./seeded_random.ts";

export type { DiskFault };
/** A call that is about to happen on a `MemoryDisk`, or on one of its files or locks. */
export type DiskCall = CallOf<MemoryDisk>;
export type DiskHook = (call: DiskCall) => DiskFault | undefined | void;

const START_TIME_MS = Date.UTC(2026, 0, 1);

/**
 * A disk in memory, for tests. It can fail any call, fill up, lose power and rot, and the same seed
 * gives the same run. Its clock is virtual, and its randomness is not fit for real secrets.
 *
 * ```ts
 * import { MemoryDisk } from "walctl";
 *
 * const disk = new MemoryDisk({ seed: 7 });
 * const file = disk.open("/notes", "create");
 * disk.syncDirectory("/");
 * file.write(Buffer.from("kept"), 0);
 * file.sync();
 * file.write(Buffer.from(" or not"), 4);
 *
 * const rebooted = disk.crash(1);
 * console.log(rebooted.stat("/notes")?.size); // 4 or 11
 *
 * disk.hook = (call) => call.name === "sync" ? { fail: "EIO" } : undefined; // syncs now throw
 * ```
 */
export class MemoryDisk implements Disk {
  #process: MemoryProcess;

  constructor({ seed = 0 }: { seed?: number } = {}) {
    const random = new SeededRandom(seed);
    this.#process = new MemoryProcess(
      this,
      new MemoryMachine(new MemoryDirectory(), random, 1, START_TIME_MS),
    );
  }

  /**
   * Sees each call of every process before it happens, but not the calls that it makes itself.
   * After it fails a `sync`, the unsynced bytes stay readable, but most never reach the disk.
   */
  get hook(): DiskHook | undefined {
    return this.#process.hooking.hook;
  }
  set hook(hook: DiskHook | undefined) {
    this.#process.hooking.hook = hook;
  }

  /** Writes that would take `usedBytes` past this fail with `ENOSPC`. Overwriting needs no room. */
  get capacityBytes(): number {
    return this.#machine.capacityBytes;
  }
  set capacityBytes(bytes: number) {
    this.#machine.capacityBytes = bytes;
  }

  get usedBytes(): number {
    return this.#machine.usedBytes;
  }

  /** While true, every change fails with `EROFS`, through files that are already open too. */
  get readOnly(): boolean {
    return this.#machine.readOnly;
  }
  set readOnly(readOnly: boolean) {
    this.#machine.readOnly = readOnly;
  }

  /** Whether stores set room aside for a full disk, as they do on a real one. At first they do not. */
  get keepsReserve(): boolean {
    return this.#machine.keepsReserve;
  }
  set keepsReserve(keeps: boolean) {
    this.#machine.keepsReserve = keeps;
  }

  /** False once this process has been killed. */
  get alive(): boolean {
    return this.#process.alive;
  }

  /** How many files, locks and watches this process has open. */
  get openHandles(): number {
    return this.#process.handles.size;
  }

  /** Sets the clock, forwards or backwards. Otherwise only `sleep` and `pause` move it. */
  setTime(timeMs: number): void {
    this.#machine.timeMs = timeMs;
  }

  /** The same disk as another process sees it, with files and locks of its own. */
  spawn(): MemoryDisk {
    const child = new MemoryDisk();
    child.#process = new MemoryProcess(child, this.#machine, this.#process.hooking);
    return child;
  }

  /** Ends this process. Its locks are released, and its further calls throw with code `ESRCH`. */
  kill(): void {
    this.#process.kill();
  }

  /**
   * A separate disk, as a power cut now might leave this one. In each 512-byte sector the unsynced
   * bytes are kept, dropped, stale, zeroed or garbled; unsynced changes of size and of names may be
   * lost. This disk is not affected, so a hook may call it. The copy has no hook.
   */
  crash(seed: number): MemoryDisk {
    const random = this.#machine.random.fork(seed);
    return this.#fork(this.#machine.root.crash(random), random, this.bootId() + 1);
  }

  /** A separate disk with the same files, all of them synced. The copy has no hook. */
  clone(): MemoryDisk {
    return this.#fork(this.#machine.root.clone(), this.#machine.random.fork(0), this.bootId());
  }

  /** Rots one bit (0 to 7) of a file. No hook or watcher is told. */
  flipBit(path: string, offset: number, bit = 0): void {
    const file = this.#machine.file("rot", path);
    if (!(offset >= 0 && offset < file.size && bit >= 0 && bit < 8)) {
      throw new WalError("invalid", `${path} has no bit ${bit} at offset ${offset}`);
    }
    file.flipBit(offset, bit);
  }

  open(path: string, mode: OpenMode): DiskFile {
    return openFile(this.#process, path, mode);
  }

  identify(path: string): string | undefined {
    const node = this.#machine.nodeAt(path);
    return node && this.#machine.identityOf(node);
  }

  stat(path: string): DiskStat | undefined {
    this.#process.enter("stat", path);
    const place = this.#machine.find(path);
    if (typeof place === "string" || !place.node) return undefined;
    if (place.node instanceof MemoryFile) return { kind: "file", size: place.node.size };
    return { kind: "directory", size: 0 };
  }

  freeBytes(): number {
    return Math.max(0, this.capacityBytes - this.usedBytes);
  }

  list(directory: string): string[] {
    this.#process.enter("list", directory);
    return [...this.#machine.directory("list", directory).entries.keys()];
  }

  makeDirectory(path: string): void {
    this.#process.enter("makeDirectory", path);
    const { parent, name, node } = this.#machine.place("create", path);
    if (node) return;
    this.#machine.requireWritable("create", path);
    if (this.usedBytes >= this.capacityBytes) throw systemError("create", path, "ENOSPC");
    parent.bind(name, new MemoryDirectory(), new NameChange());
  }

  syncDirectory(path: string): void {
    this.#process.enter("syncDirectory", path);
    this.#machine.directory("sync", path).sync();
  }

  rename(from: string, to: string): void {
    this.#process.enter("rename", to);
    this.#machine.rename(from, to);
  }

  remove(path: string): void {
    this.#process.enter("remove", path);
    this.#machine.remove(path);
  }

  openLock(path: string, create: boolean): DiskLock {
    return openLock(this.#process, path, create);
  }

  openDirectoryLock(directory: string, name: string): DiskLock | undefined {
    return openDirectoryLock(this.#process, directory, name);
  }

  watch(path: string, changed: () => void): () => void {
    this.#process.enter("watch", path);
    const place = this.#machine.find(path);
    if (typeof place === "string" || !place.node) return () => {};
    const watcher = { node: place.node, changed };
    this.#machine.watchers.add(watcher);
    return this.#process.track(() => this.#machine.watchers.delete(watcher));
  }

  now(): number {
    return this.#machine.timeMs;
  }

  monotonicMs(): number {
    return this.#machine.elapsedMs;
  }

  /** The checks run when a `sleep` has moved the clock on by a second. */
  everySecond(check: () => void): () => void {
    const checkIfAlive = (): void => void (this.#process.alive && check());
    this.#machine.everySecond.add(checkIfAlive);
    return () => void this.#machine.everySecond.delete(checkIfAlive);
  }

  async sleep(durationMs: number): Promise<void> {
    this.#process.enter("sleep", "");
    await this.#machine.sleep(durationMs);
  }

  pause(durationMs: number): void {
    this.#process.enter("pause", "");
    this.#machine.advance(durationMs);
  }

  random(into: Uint8Array): void {
    this.#machine.random.fill(into);
  }

  bootId(): number {
    return this.#machine.bootId;
  }

  #fork(root: MemoryDirectory, random: SeededRandom, bootId: number): MemoryDisk {
    const disk = new MemoryDisk();
    disk.#process = new MemoryProcess(disk, new MemoryMachine(root, random, bootId, this.now()));
    disk.#machine.lastNumber = this.#machine.lastNumber;
    disk.capacityBytes = this.capacityBytes;
    disk.keepsReserve = this.keepsReserve;
    return disk;
  }

  get #machine(): MemoryMachine {
    return this.#process.machine;
  }
}
