// Looking at, and harming, the files of a real store.
import assert from "node:assert/strict";
import { readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { FRAME_MARKER } from "../../src/log/format/frame.ts";
import { type Outcome, succeed, tempStore } from "../support/cli.ts";

export function segmentsOf(store: string): string[] {
  const names = readdirSync(join(store, "wal")).filter((name) => name.endsWith(".wal"));
  return names.sort().map((name) => join(store, "wal", name));
}

/** For payloads that are text, and so never hold the marker. */
export function frameOffsets(segment: string): number[] {
  const bytes = readFileSync(segment);
  const offsets = [];
  for (let at = 0; (at = bytes.indexOf(FRAME_MARKER, at + 1)) > 0;) offsets.push(at);
  return offsets;
}

export function editFile(path: string, change: (bytes: Buffer) => unknown): void {
  const bytes = readFileSync(path);
  change(bytes);
  writeFileSync(path, bytes);
}

/** A store with a frame for each entry, and a new segment at each "|". */
export function storeWith(...entries: string[]): string {
  const store = tempStore();
  for (const entry of entries) {
    succeed(entry === "|" ? ["rotate", store] : ["append", store, entry]);
  }
  return store;
}

/** Every name in a store, with its modification time and its content. */
export function stateOf(store: string): Record<string, string> {
  const names = [".", ...readdirSync(store, { recursive: true }) as string[]];
  return Object.fromEntries(names.map((name) => {
    const stat = statSync(join(store, name), { bigint: true });
    const content = stat.isFile() ? readFileSync(join(store, name), "base64") : "";
    return [name, `${stat.mtimeNs} ${content}`];
  }));
}

export function linesOf(text: string): string[] {
  return text.split("\n").slice(0, -1);
}

export function entriesOf(store: string): { lsn: number; data: string }[] {
  return linesOf(succeed(["replay", store, "--json"])).map((line) => JSON.parse(line));
}

export function assertFails({ code, stderr }: Outcome, wanted: number, message: RegExp): void {
  assert.equal(code, wanted, stderr);
  assert.match(stderr, message);
}

/** The store verifies, holds just these entries, and takes another. */
export function assertHolds(store: string, entries: string[]): void {
  succeed(["verify", store]);
  assert.equal(succeed(["append", store, "next"]), `${entries.length + 1}\n`);
  assert.deepEqual(linesOf(succeed(["replay", store])), [...entries, "next"]);
}
