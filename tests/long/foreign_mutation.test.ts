import { fixtureNames } from "../foreign/fixtures.ts";
import { flipBits, hasChecksums, mutateLogs } from "../foreign/harm.ts";
import { test } from "../support/cli.ts";

for (const name of fixtureNames()) {
  for (let seed = 2; seed <= 5; seed++) {
    test(`a log of ${name} stands up to mutation, with seed ${seed}`, async () => {
      await mutateLogs(name, seed, 250);
      if (hasChecksums(name)) await flipBits(name, seed, 250);
    });
  }
}
