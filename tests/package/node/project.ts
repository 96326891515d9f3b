// A Node project with the packed tarball installed, and the Nodes to run it on. Needs npm's registry.
import assert from "node:assert/strict";
import { readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { BUN, ROOT, Running, shell, tempDirectory } from "../../support/cli.ts";

/** The package `node` installs this one, and that takes an install script. */
const BINARY_PACKAGE = `node-${process.platform}-${process.arch}`;

export class NodeProject {
  readonly path = tempDirectory();
  private readonly nodes = tempDirectory();

  /** The optional dependencies are left out. `versions` are those of the package `node`. */
  constructor(versions: string[]) {
    for (const folder of [this.path, this.nodes]) {
      writeFileSync(join(folder, "package.json"), '{ "type": "module" }');
    }
    const aliases = versions.map((version) => `node-${version}@npm:${BINARY_PACKAGE}@${version}`);
    this.run(`(cd ${this.nodes}; npm install --no-bin-links ${aliases.join(" ")}) &
      (cd ${ROOT}; ./compile.sh --package; npm pack --pack-destination ${this.path})
      npm install --omit=optional ./walctl-*.tgz
      wait $!`);
  }

  run(script: string): void {
    const env = { npm_config_prefer_offline: "true", npm_config_ignore_scripts: "true" };
    const clean = "unset ${!npm_package_@} ${!npm_lifecycle_@} npm_config_local_prefix";
    const { code, stderr } = shell(`set -e; ${clean}\n${script}`, { cwd: this.path, env });
    assert.equal(code, 0, stderr);
  }

  start(version: string, args: string[]): Running {
    const node = join(this.nodes, `node_modules/node-${version}/bin/node`);
    return new Running(node, args, { cwd: this.path, env: { NO_COLOR: "1" } });
  }

  /** Starts a module, which finds `args` from `process.argv[1]` on. */
  evaluate(version: string, code: string, ...args: string[]): Running {
    return this.start(version, ["--input-type=module", "-e", code, ...args]);
  }

  /** Prepares the test files under these paths of the checkout; see bundle.ts. */
  bundle(paths: string[]): void {
    const files = `$(find ${paths.join(" ")} -name '*.test.ts')`;
    this.run(`cd ${ROOT}; ${BUN} tests/package/node/bundle.ts ${this.path} ${files}`);
  }

  bundled(kind: "public" | "internal"): string[] {
    return readdirSync(join(this.path, kind)).map((name) => join(kind, name));
  }

  async assertPass(version: string, files: string[]): Promise<void> {
    const args = ["--test", "--test-reporter=spec", "--test-concurrency=2", ...files];
    const { code, stdout, stderr } = await this.start(version, args).end();
    assert.equal(code, 0, stdout.replace(/^\s*✔.*\n/gm, "") + stderr);
    assert.match(stdout, /^ℹ pass [1-9]/m);
  }
}
