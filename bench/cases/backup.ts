// Getting a gigabyte out of a store and back, beside a plain durable copy of the same files.
import assert from "node:assert/strict";
import { type Bench, type Case, outputOf, remove, WALCTL } from "../harness.ts";
import { fillToGigabyte } from "../inputs.ts";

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
  await bench.compare({
    title: "`backup` of 1 GB again, after one more entry",
    rounds: 3,
    ours: {
      label: "walctl",
      before: () => outputOf([WALCTL, "append", store, "one more"]),
      command: [WALCTL, "backup", store, kept, "--json"],
      check: (output) => assert.equal(JSON.parse(output).segments_copied, 1),
    },
    peers: [],
  });
}

export const cases: Case[] = [{ name: "backup", run: backup }];
