// Stores on the in-memory disk, for tests of the library.
import assert from "node:assert/strict";
import { MemoryDisk, Store, WalError } from "../../src/mod.ts";

export const PATH = "/store";

export async function memoryStore(options = {}) {
  const disk = new MemoryDisk({ seed: 1 });
  return { disk, store: await Store.open(PATH, { disk, ...options }) };
}

/** The data of the entries, as text. */
export function texts(entries) {
  return Array.from(entries, (entry) => entry.data.toString());
}

export function lsns(entries) {
  return Array.from(entries, (entry) => entry.lsn);
}

export function range(first, last) {
  return Array.from({ length: last - first + 1 }, (_, index) => first + index);
}

/** Asserts that `work` fails with a `WalError` of this kind, and gives the error. */
export async function failure(kind, work) {
  try {
    await work();
  } catch (error) {
    assert.ok(error instanceof WalError, `not a WalError: ${error?.stack}`);
    assert.equal(error.kind, kind, error.message);
    return error;
  }
  assert.fail(`expected an error of kind ${kind}`);
}

/** The content of every file under a directory of the in-memory disk, by path. */
export function filesOf(disk, directory = PATH) {
  const files = new Map();
  for (const name of disk.list(directory)) {
    const path = `${directory}/${name}`;
    const { kind, size } = disk.stat(path);
    if (kind === "directory") {
      for (const [inner, bytes] of filesOf(disk, path)) files.set(inner, bytes);
      continue;
    }
    const file = disk.open(path, "read");
    const bytes = Buffer.alloc(size);
    file.read(bytes, 0);
    file.close();
    files.set(path, bytes);
  }
  return files;
}

/** Runs `work`, and gives a disk for a power cut before each change that it made, and after all. */
export async function crashesDuring(disk, work) {
  const changes = ["write", "sync", "truncate", "rename", "remove", "syncDirectory"];
  const crashed = [];
  disk.hook = (call) => {
    if (changes.includes(call.name)) crashed.push(disk.crash(crashed.length));
  };
  await work();
  disk.hook = undefined;
  return [...crashed, disk.crash(0)];
}
