// Ways to break the engine from outside, each of which the simulator has to notice.
import type { DiskFile, OpenMode } from "../../src/io/disk.ts";
import { MemoryDisk } from "../../src/io/memory/memory_disk.ts";
import { u32 } from "../../src/pages/fields.ts";
import { ID_AT } from "../../src/pages/page.ts";
import { PageFile } from "../../src/pages/page_file.ts";
import { Pager } from "../../src/pages/pager.ts";
import { writeRuns } from "../../src/pages/staging.ts";

// deno-lint-ignore no-explicit-any
type Method = (this: any, ...args: any[]) => unknown;

/** Replaces a method, and returns a function that puts it back. */
function replace(prototype: object, name: string, wrap: (original: Method) => Method) {
  const methods = prototype as Record<string, Method>;
  const original = methods[name];
  if (!original) throw new Error(`there is no method ${name} to replace`);
  methods[name] = wrap(original);
  return () => void (methods[name] = original);
}

function withoutLogFirst(original: Method): Method {
  return function (...args) {
    this.beforeWrite = () => {};
    return original.apply(this, args);
  };
}

/** Each takes one safeguard out until its result is called. */
export const SABOTAGE: Record<string, () => () => void> = {
  // A new segment's header is still synced, so that only the frames are at stake.
  "data-sync": () =>
    replace(MemoryDisk.prototype, "open", (original) =>
      function (path: string, mode: OpenMode) {
        const file = original.call(this, path, mode) as DiskFile;
        return path.endsWith(".wal") && mode === "update" ? { ...file, sync() {} } : file;
      }),
  "directory-sync": () =>
    replace(MemoryDisk.prototype, "syncDirectory", (original) =>
      function (path: string) {
        if (!path.endsWith("/wal")) original.call(this, path);
      }),
  "log-first": () => {
    const undos = ["flush", "commit"].map((name) =>
      replace(Pager.prototype, name, withoutLogFirst)
    );
    return () => undos.forEach((undo) => undo());
  },
  "double-write": () =>
    replace(PageFile.prototype, "write", () =>
      function (pages: Buffer) {
        writeRuns(this.begin().pages, pages, (page) => u32(page, ID_AT));
        this.grown = true;
      }),
};
