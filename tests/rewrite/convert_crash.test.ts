// tests/long/convert_crash.test.ts has every fault at every step.
import { test } from "../support/cli.ts";
import { CONVERSIONS, cutPowerThroughout, failThroughout } from "../support/conversion_faults.ts";

for (const [name, conversion] of Object.entries(CONVERSIONS)) {
  test(`a power cut at any step of ${name} loses nothing`, () => cutPowerThroughout(conversion, 0));

  test(`a kill or a failing call during ${name} loses nothing`, async () => {
    await failThroughout(conversion, "kill", name === "rekey" ? 1 : 7);
    await failThroughout(conversion, "EIO", name === "rekey" ? 1 : 11);
  });
}
