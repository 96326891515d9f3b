import { test } from "../support/cli.ts";
import { CONVERSIONS, cutPowerThroughout, failThroughout } from "../support/conversion_faults.ts";

for (const [name, conversion] of Object.entries(CONVERSIONS)) {
  test(`a power cut at any step of ${name} loses nothing, whatever it leaves`, async () => {
    for (let seed = 1; seed <= 6; seed++) await cutPowerThroughout(conversion, seed);
  });

  for (const fault of ["kill", "EIO", "ENOSPC"]) {
    test(`${fault} at any step of ${name} loses nothing`, () =>
      failThroughout(conversion, fault, 1));
  }
}
