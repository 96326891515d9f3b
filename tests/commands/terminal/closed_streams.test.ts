import assert from "node:assert/strict";
import { shell, succeed, tempStore, test } from "../../support/cli.ts";

test("a command that needs a stream which was closed at start fails, and changes nothing", () => {
  const store = tempStore();
  succeed(["append", store, "a", "b"]);
  succeed(["kv", "put", store, "t", "k", "good"]);
  const commands = [
    "kv put $s t k <&-",
    "append $s --raw <&-",
    "consume $s c >&-",
    "export $s >&-",
  ];
  for (const command of commands) {
    const { code, stderr } = shell(`s=${store}; walctl ${command}`);
    assert.match(stderr, /standard (in|out)put/, command);
    assert.equal(code, 6, command);
  }
  assert.equal(succeed(["kv", "get", store, "t", "k"]).trim(), "good");
  assert.equal(succeed(["consume", store, "c"]), "a\nb\n");
});

test("/dev/null is not taken for a closed stream, and a report needs no reader", () => {
  const { stdout, stderr } = shell(`set -e; s=${tempStore()}
    walctl append $s a <&- >&-
    walctl consume $s c 1<>/dev/null
    walctl kv put $s t k 0<>/dev/null >&-
    walctl append $s b >/dev/null
    walctl consume $s c`);
  assert.deepEqual({ stdout, stderr }, { stdout: "b\n", stderr: "" });
});
