// The packed library on the oldest line of Node that it supports, and on the newest.
import assert from "node:assert/strict";
import { readFileSync, rmSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { start, succeed, tempStore, test, WALCTL, walctl } from "../support/cli.ts";
import { NodeProject } from "./node/project.ts";

const VERSIONS = ["22", "latest"];
const project = new NodeProject(VERSIONS);
const OPEN = 'import { Store } from "walctl"; const store = await Store.open(process.argv[1]);';

test("without koffi nothing is written, and the advice puts that right", async () => {
  const store = tempStore();
  succeed(["append", store, "a"]);
  const append = () => project.evaluate("22", `${OPEN} await store.append("b")`, store).end();
  const advice = /: on Node, walctl needs the package koffi.*`(npm .*)`/;
  const { stderr } = await append();
  assert.match(stderr, advice);
  project.run(advice.exec(stderr)![1]);
  assert.equal((await append()).stderr, "");
  assert.equal(succeed(["replay", store]), "a\nb\n");
});

test("the binary does not contain koffi", () => {
  assert.ok(!readFileSync(WALCTL).includes("@koromix"));
});

test("a Node that lacks what we need is told so by every entry point", async () => {
  const { exports } = JSON.parse(
    readFileSync(join(project.path, "node_modules/walctl/package.json"), "utf8"),
  );
  for (const name of Object.keys(exports)) {
    const code = `delete process.getBuiltinModule; await import("${join("walctl", name)}")`;
    assert.match((await project.evaluate("22", code).end()).stderr, /walctl needs Node 22\.15 or/);
  }
});

for (const version of VERSIONS) {
  test(`Node ${version} and the binary append to one store at once`, async () => {
    const store = tempStore();
    succeed(["create", store, "--sync", "never", "--segment-size", "64KiB"]);
    const node = project.evaluate(
      version,
      `${OPEN} let count = 0, isDone = false;
      process.stdin.on("end", () => isDone = true).resume();
      while (!isDone) {
        await store.append("node");
        if (++count === 1) console.log("started");
        await new Promise(setImmediate);
      }
      await store.close();
      console.log(count);`,
      store,
    );
    await node.waitForOutput("started");
    for (let round = 0; round < 20; round++) succeed(["append", store, "binary"]);
    const count = Number((await node.end()).stdout.split("\n")[1]);
    const lines = succeed(["replay", store]).trim().split("\n");
    assert.deepEqual([lines.length, lines.filter((line) => line === "binary").length], [
      count + 20,
      20,
    ]);
    succeed(["verify", store]);
  });

  test(`a lock excludes between Node ${version} and the binary, also without its file`, async () => {
    const store = tempStore();
    succeed(["append", store, "a"]);
    const consume = (handler: string) =>
      project.evaluate(
        version,
        `import { Store } from "walctl";
        const store = await Store.open(process.argv[1], { waitMs: 50 });
        await store.cursors.consume("c", ${handler});`,
        store,
      );
    const removeLockFiles = () => rmSync(join(store, "locks"), { recursive: true, force: true });

    const node = consume(
      `() => new Promise(() => { console.log("held"); process.stdin.resume() })`,
    );
    await node.waitForOutput("held");
    for (const upset of [() => {}, removeLockFiles]) {
      upset();
      assert.equal(walctl(["consume", store, "c", "--wait", "50ms"]).code, 4);
    }
    await node.kill();

    const wait = `echo held; while [ -e ${store} ]; do sleep 0.1; done`;
    await start(["consume", store, "c", "--exec", wait]).waitForOutput("held");
    for (const upset of [() => {}, removeLockFiles]) {
      upset();
      assert.match((await consume("() => {}").end()).stderr, /kind: 'locked'/);
    }
  });

  test(`Node ${version} reads a compressed, encrypted archive over HTTP`, async () => {
    const [store, archive] = [tempStore(), tempStore()];
    const server = createServer(({ url }, response) => {
      try {
        response.end(readFileSync(join(archive, url!)));
      } catch {
        response.writeHead(404).end();
      }
    });
    await new Promise((listening) => server.listen(0, "127.0.0.1", () => listening(0)));
    const url = `http://127.0.0.1:${(server.address() as { port: number }).port}/`;
    const code = `import { restore, Store } from "walctl";
      const [, path, directory, url] = process.argv;
      const secret = { key: new Uint8Array(32).fill(7) };
      const store = await Store.open(path, { secret, settings: { compress: "zstd" } });
      await store.append("x".repeat(5000));
      await store.rotate();
      await store.archive({ directory });
      await store.close();
      await restore(url, path + "-copy", { secret });
      console.log((await Store.open(path + "-copy", { secret })).read(1).data.length);`;
    const { stdout, stderr } = await project.evaluate(version, code, store, archive, url).end();
    server.close();
    assert.equal(stdout, "5000\n", stderr);
  });
}

// tests/long/node.test.ts runs the slower ones, and those that reach into the source.
test("the tests of the public API pass on each Node", async () => {
  project.bundle([
    "tests/store",
    "tests/net",
    "tests/exchange",
    "tests/rewrite",
  ]);
  for (const version of VERSIONS) await project.assertPass(version, project.bundled("public"));
});
