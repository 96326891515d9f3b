// Changing files, and telling whether they have changed.
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { crc32 } from "node:zlib";

/** `change` edits the bytes in place, or gives new ones. */
export function edit(file: string, change: (bytes: Buffer) => unknown) {
  const bytes = readFileSync(file);
  const result = change(bytes);
  writeFileSync(file, result instanceof Buffer ? result : bytes);
}

/** The checksum of each file below a directory, those in the quarantine included. */
export function contentOf(directory: string, only = /./): Record<string, number> {
  const names = readdirSync(directory, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile()).map((entry) =>
      join(entry.parentPath, entry.name).slice(directory.length)
    );
  const sums = names.filter((name) => only.test(name)).sort().map((
    name,
  ) => [name, crc32(readFileSync(directory + name))]);
  return Object.fromEntries(sums);
}
