// Who owns what a command makes, and who else may use it.
import assert from "node:assert/strict";
import { chmodSync } from "node:fs";
import { needing, shell, tempDirectory, test, WALCTL } from "../support/cli.ts";

const rootTest = needing("root", "setpriv");

/** `as UID ARGS...` runs walctl as a user who is also in group 4000. */
function run(script: string): string {
  const cwd = tempDirectory();
  chmodSync(cwd, 0o755);
  const { code, stdout, stderr } = shell(
    `exec 8<"$BINARY"
    as() { setpriv --reuid $1 --regid $1 --groups 4000 /proc/self/fd/8 "\${@:2}"; }
    kinds() { find "$@" -printf '%y %U:%G %m\\n' | sort -u; }
    ${script}`,
    { cwd, env: { BINARY: WALCTL } },
  );
  assert.equal(code, 0, stderr);
  return stdout;
}

rootTest("all that root's commands make belongs to the owner of the place", () => {
  const output = run(`install -d -o 4001 -g 4001 home
    cd home
    as 4001 append s one two three >/dev/null
    rm -r s/locks s/head s/reserve
    {
      walctl rotate s
      walctl kv put s t k v
      walctl consume s worker --exec true
      walctl erase s 2 --yes
      walctl checkpoint s --archive-dir archive
      walctl backup s backup
      walctl restore backup restored
      printf torn >>"$(ls s/wal/*.wal | tail -1)"
      walctl append s four
    } >/dev/null
    kinds s archive backup restored
    as 4001 replay s`);
  assert.equal(output, "d 4001:4001 700\nf 4001:4001 600\none\nthree\nfour\n");
});

rootTest("two users share a store through a group, whatever their umask", () => {
  const output = run(`install -d -m 770 -g 4000 team
    cd team
    umask 077
    as 4001 append s one >/dev/null
    chgrp -R 4000 s; chmod -R g+rwX s
    {
      as 4002 rotate s
      as 4002 append s two
      as 4002 consume s worker --limit 1
      as 4002 erase s 1 --yes
      as 4001 append s three
    } >/dev/null
    as 4001 consume s worker
    kinds s | sed 's/400[12]://' | sort -u`);
  assert.equal(output, "two\nthree\nd 4000 770\nf 4000 660\n");
});

test("a new store and a key are private, and what an owner has opened up stays open", () => {
  const output = run(`umask 0
    modes() { find "$@" -mindepth 1 -printf '%m\\n' | sort -u | xargs; }
    install -d -m 755 mounted
    install -d -m 2770 team
    for store in s mounted team; do walctl append $store one >/dev/null; walctl rotate $store; done
    walctl keygen team/key
    stat -c %a s team/key
    rm team/key
    modes s mounted
    modes team
    walctl checkpoint s --archive-dir archive
    chmod -R a+rX archive
    walctl append s two >/dev/null; walctl rotate s
    walctl checkpoint s --archive-dir archive
    modes archive`);
  assert.equal(output, "700\n600\n600 700\n2770 660\n644\n");
});
