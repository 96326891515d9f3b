// Getting a gigabyte out of a store and back, beside a plain durable copy of the same files.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { type Bench, type Case, outputOf, remove, type Side, WALCTL } from "../harness.ts";
import { fillToGigabyte } from "../inputs.ts";

/** The bytes that a command reads at an offset, which is how it reads stores. */
function bytesReadBy(bench: Bench, command: string[]): number {
  const trace = bench.path("trace");
  outputOf(["strace", "-f", "-e", "trace=pread64", "-o", trace, ...command]);
  const counts = readFileSync(trace, "utf8").matchAll(/ = (\d+)$/gm);
  return [...counts].reduce((sum, [, count]) => sum + Number(count), 0);
}

async function backup(bench: Bench): Promise<void> {
  const [store, kept, copy] = ["store", "kept", "copy"].map((name) => bench.path(name));
  const entries = fillToGigabyte(bench, store);
  outputOf([WALCTL, "backup", store, kept]);
  const holdsAll = (): void =>
    assert.equal(JSON.parse(outputOf([WALCTL, "verify", copy, "--json"])).entries, entries);
  const fresh = { before: () => remove(copy), check: holdsAll };
  const plainCopy = {
    label: "`cp -r` and `sync`",
    command: ["sh", "-c", 'cp -r --reflink=never "$0" "$1" && sync "$1"/wal/*', store, copy],
    ...fresh,
  };
  for (const [command, source] of [["backup", store], ["restore", kept]]) {
    await bench.compare({
      title: `\`${command}\` of 1 GB to a new directory`,
      rounds: 3,
      ours: { label: "walctl", command: [WALCTL, command, source, copy], ...fresh },
      peers: [plainCopy],
    });
  }
  const addOne = (): string => outputOf([WALCTL, "append", store, "one more"]);
  const again = (label: string, ...flags: string[]): Side => ({
    label,
    before: addOne,
    command: [WALCTL, "backup", store, kept, "--json", ...flags],
    check: (output) => assert.equal(JSON.parse(output).segments_copied, 1),
  });
  await bench.compare({
    title: "`backup` of 1 GB again, after one more entry",
    rounds: 3,
    ours: again("walctl"),
    peers: [again("`backup --full`", "--full")],
  });
  addOne();
  bench.record({
    title: "Read by that repeat `backup`",
    value: bytesReadBy(bench, [WALCTL, "backup", store, kept]) / 1e6,
    unit: "MB",
    atMost: 10,
  });
}

export const cases: Case[] = [{ name: "backup", run: backup }];
