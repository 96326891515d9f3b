// Installs the package as a user would, from a copy of this checkout. Needs the npm registry.
import assert from "node:assert/strict";
import { readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { VERSION } from "../../commands/cli/about.ts";
import { blocksOf, read } from "../docs/examples.ts";
import { BUN, DENO, ROOT, Running, shell, tempDirectory, test } from "../support/cli.ts";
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
    walctl append s $'a\\xff' >/dev/null
    walctl replay s | cat -v
    walctl keygen k
    walctl kv put sealed t key value --key-file k >/dev/null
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

test("the README's build command works with only Node, and changes no tracked file", () => {
  const lines = blocksOf(read("README.md")).flatMap(({ code }) => code.split("\n"));
  const command = lines.map((line) => /^(?:\$ )?(\.\/compile\.sh.*)/.exec(line)?.[1]).find(Boolean);
  run(command!, checkout);
  assert.equal(run("dist/walctl append ../s x; git diff --stat", checkout), "1\n");
});

test("the checkout packs, without its tests", () => {
  run(`npm pack --pack-destination ${home}`, checkout);
  assert.doesNotMatch(run(`tar -tzf ${tarball}`, home), /^package\/(tests|bench|dist\/walctl)/m);
});

test("compile.sh --target builds a binary that runs, with its SHA-256 sum", () => {
  const target = `${process.platform}-${process.arch.replace("arm64", "aarch64")}`;
  const script = `./compile.sh --target ${target} >&2; cd dist; sha256sum -c SHA256SUMS
    ./walctl-${target} append ../../s y`;
  assert.equal(run(script, checkout), `walctl-${target}: OK\n2\n`);
});

test("with install scripts off, a fresh clone packs a working command, builds and tests", () => {
  const script = `export npm_config_ignore_scripts=true
    git clone -q ${checkout} clone; cd clone
    tar -C .. -xzf "$(npm pack --loglevel=error | tail -1)"
    npm test -- tests/commands/terminal/table.test.ts >&2
    rm -rf ../package/node_modules; ln -s "$PWD/node_modules" ../package/
    dist/walctl --version; ../package/bin/walctl --version`;
  assert.equal(run(script, tempDirectory()), `walctl ${VERSION}\n`.repeat(2));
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

const CONSUMER = `import { restore, Store, WalError } from "walctl";

const [path = "", url = ""] = process.argv.slice(2);
await using store = await Store.open(path, { secret: { key: new Uint8Array(32).fill(7) } });
const lsn: number = await store.append("sealed", { topic: process.env.TOPIC });
// @ts-expect-error: this line is an error only if the types were found.
const text: string = store.lastLsn;
// @ts-expect-error: this line is an error only if data is a Buffer rather than any.
const size: number | undefined = store.read(lsn)?.data;
const failure = await restore(url, \`\${path}-copy\`).catch((error: unknown) => error);
console.log(text, store.read(lsn)?.data.toString(), failure instanceof WalError);
`;

test("the installed library runs, with its types and its worker, on Bun and on Deno", async () => {
  const project = tempDirectory();
  const compilerOptions = {
    strict: true,
    exactOptionalPropertyTypes: true,
    noUncheckedIndexedAccess: true,
    module: "preserve",
    target: "esnext",
    types: [],
  };
  writeFileSync(join(project, "package.json"), '{ "type": "module" }');
  writeFileSync(join(project, "tsconfig.json"), JSON.stringify({ compilerOptions }));
  writeFileSync(join(project, "use.ts"), CONSUMER);
  run(`npm install ${tarball}; ${DENO} check use.ts; ${BUN} check use.ts`, project);
  assert.equal(run("npx walctl --version", project), `walctl ${VERSION}\n`);
  for (const [name, program, ...args] of [["bun", BUN], ["deno", DENO, "run", "-A"]]) {
    let requests = 0;
    const server = createServer((_, response) => response.writeHead(404).end(String(requests++)));
    await new Promise((listening) => server.listen(0, "127.0.0.1", () => listening(0)));
    const url = `http://127.0.0.1:${(server.address() as { port: number }).port}/`;
    const running = new Running(program, [...args, "use.ts", name, url], { cwd: project });
    const { stdout, stderr } = await running.end();
    server.close();
    assert.equal(stdout, "1 sealed true\n", stderr);
    assert.ok(requests > 0, "the worker made a request");
  }
});
