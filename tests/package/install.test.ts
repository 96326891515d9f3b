// Installs the package as a user would, from a copy of this checkout. Needs the npm registry.
import assert from "node:assert/strict";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { VERSION } from "../../commands/cli/about.ts";
import { BUN, DENO, ROOT, shell, tempDirectory, test } from "../support/cli.ts";
import { checkIgnoresWorkingDirectory } from "../support/working_directory.ts";

const home = tempDirectory();
const checkout = join(home, "checkout");
const tarball = join(home, `walctl-${VERSION}.tgz`);

/** Without what `npm run` added, so that neither Bun nor this checkout can be found. */
const ONLY_NODE = `unset \${!npm_package_@} \${!npm_lifecycle_@} npm_config_local_prefix
  PATH=$(tr : '\\n' <<<"$PATH" | grep -vE 'node_modules|walctl-test' | paste -sd:)
  export npm_config_prefer_offline=true`;

function run(script: string, cwd: string): string {
  const { code, stdout, stderr } = shell(`${ONLY_NODE}\n${script}`, { cwd });
  assert.equal(code, 0, `${script}\n${stdout}\n${stderr}`);
  return stdout;
}

run(
  `mkdir ${checkout}
  git ls-files -z --cached --others --exclude-standard | tar -c --null -T - --ignore-failed-read |
    tar -x -C ${checkout}
  cd ${checkout}
  git init -q && git add -A && git -c user.name=test -c user.email=test@example.com commit -qm test`,
  ROOT,
);

function checkInstalled(prefix: string) {
  const script = `PATH=${prefix}/bin:$PATH
    walctl --version
    walctl append s $'a\\xff' >/dev/null && walctl replay s | cat -v
    walctl keygen k && walctl kv put sealed t key value --key-file k >/dev/null
    walctl encrypt s --key-file k && walctl verify s --key-file k >/dev/null
    walctl kv get sealed t key --key-file k
    walctl -- 2>&1 | grep -c "must come before" || true`;
  assert.equal(run(script, tempDirectory()), `walctl ${VERSION}\naM-^?\nvalue1\n`);
  checkIgnoresWorkingDirectory(join(prefix, "bin/walctl"));
}

function isScript(prefix: string): boolean {
  return run("head -c 2 bin/walctl", prefix) === "#!";
}

test("the lock file names no registry", () => {
  assert.doesNotMatch(readFileSync(join(ROOT, "package-lock.json"), "utf8"), /"resolved"/);
});

test("compile.sh installs its toolchain, and the checkout packs", () => {
  const script = "./compile.sh >&2; dist/walctl append ../s x; git status --short";
  assert.equal(run(script, checkout), "1\n");
  run(`npm pack --pack-destination ${home}`, checkout);
  assert.ok(existsSync(tarball));
});

test("compile.sh --target builds a binary that runs, with its SHA-256 sum", () => {
  const target = `${process.platform}-${process.arch.replace("arm64", "aarch64")}`;
  const script = `./compile.sh --target ${target} >&2; cd dist; sha256sum -c SHA256SUMS
    ./walctl-${target} append ../../s y`;
  assert.equal(run(script, checkout), `walctl-${target}: OK\n2\n`);
});

for (const flags of ["", "--ignore-scripts"]) {
  test(`npm install -g ${flags} of the tarball gives a working command`, () => {
    const prefix = tempDirectory();
    run(`npm install -g ${flags} --prefix ${prefix} ${tarball}`, prefix);
    checkInstalled(prefix);
    assert.equal(isScript(prefix), flags !== "");
  });
}

test("npm install -g of a git URL gives a working command", () => {
  const prefix = tempDirectory();
  run(`npm install -g --prefix ${prefix} git+file://${checkout}`, prefix);
  checkInstalled(prefix);
  assert.equal(isScript(prefix), false);
});
