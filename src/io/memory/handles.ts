// The files and locks that a simulated process opens.
import { systemError } from "../../errors.ts";
import type { DiskFile, DiskLock, OpenMode } from "../disk.ts";
import { killed, type MemoryProcess } from "./process.ts";

export function openFile(caller: MemoryProcess, path: string, mode: OpenMode): DiskFile {
  caller.enter("open", path);
  const { machine } = caller;
  const file = mode === "create" ? machine.create(path) : machine.file("open", path);
  if (mode === "update") machine.requireWritable("open", path);
  file.references++;
  const close = caller.track(() => machine.release(file));
  const check = (action: string, writes: boolean): void => {
    if (!caller.handles.has(close) || (writes && mode === "read")) {
      throw caller.alive ? systemError(action, path, "EBADF") : killed(path);
    }
    if (writes) machine.requireWritable(action, path);
  };
  return {
    path,
    read: (into, position) => {
      caller.enter("read", path, position, into.length);
      check("read", false);
      return file.read(into, position);
    },
    write: (bytes, position) => {
      const fault = caller.ask("write", path, position, bytes.length);
      check("write", true);
      const allowed = fault ? bytes.subarray(0, fault.afterBytes ?? 0) : bytes;
      const count = machine.write(file, allowed, position);
      if (fault) throw caller.failure(fault, "write", path, position + count);
      if (count < bytes.length) throw systemError("write", path, "ENOSPC", position + count);
    },
    sync: () => {
      const fault = caller.ask("sync", path);
      check("sync", false);
      if (!fault) return file.sync();
      if (fault.fail !== "kill") file.failSync(machine.random);
      throw caller.failure(fault, "sync", path);
    },
    truncate: (size) => {
      caller.enter("truncate", path, size);
      check("truncate", true);
      machine.truncate(file, size);
    },
    size: () => {
      caller.enter("size", path);
      check("measure", false);
      return file.size;
    },
    isAtPath: () => machine.nodeAt(path) === file,
    close: () => caller.leave("close", path, close),
  };
}

export function openLock(caller: MemoryProcess, path: string, create: boolean): DiskLock {
  caller.enter("openLock", path);
  const { machine } = caller;
  const node = machine.place("open", path).node ?? (create ? machine.create(path) : undefined);
  if (!node) throw systemError("open", path, "ENOENT");
  const unlock = (): void => void machine.locks.get(node)?.delete(close);
  const close = caller.track(unlock);
  return {
    tryLock: (mode) => {
      caller.enter("tryLock", path);
      if (!caller.handles.has(close)) throw systemError("lock", path, "EBADF");
      return machine.tryLock(node, close, mode === "exclusive");
    },
    unlock: () => caller.leave("unlock", path, unlock),
    isAtPath: () => machine.nodeAt(path) === node,
    close: () => caller.leave("close", path, close),
  };
}

export function openDirectoryLock(
  caller: MemoryProcess,
  directory: string,
  name: string,
): DiskLock | undefined {
  const { machine } = caller;
  const node = machine.nodeAt(directory);
  if (!node || !caller.alive) return undefined;
  const lock = machine.directoryLock(node, name);
  const unlock = (): void => void machine.locks.get(lock)?.delete(close);
  const close = caller.track(unlock);
  return {
    tryLock: (mode) => {
      if (!caller.alive) throw killed(directory);
      return machine.tryLock(lock, close, mode === "exclusive");
    },
    unlock,
    isAtPath: () => machine.nodeAt(directory) === node,
    close,
  };
}
