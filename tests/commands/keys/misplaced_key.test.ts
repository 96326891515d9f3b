import assert from "node:assert/strict";
import { generateKey } from "../../../src/mod.ts";
import { tempStore, test, walctl } from "../../support/cli.ts";

test("a key that is given in place of its file is not printed", () => {
  const key = generateKey();
  const [hex, base64] = [key.toString("hex"), key.toString("base64")];
  for (const given of [hex, `${hex}\r\n`, `0x${hex}`, `"${hex}"`, base64]) {
    const { code, stderr } = walctl(["append", tempStore(), "a"], {
      env: { WALCTL_KEY_FILE: given },
    });
    assert.equal(code, 5);
    assert.match(stderr, /key file \*\*\*.*give the path of its file/);
    assert.ok(!stderr.includes(hex) && !stderr.includes(base64), stderr);
  }
  const { stderr } = walctl(["replay", tempStore()], { env: { WALCTL_KEY_FILE: "missing.key" } });
  assert.match(stderr, /missing\.key/);
});
