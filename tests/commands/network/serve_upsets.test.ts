// The store, the disk or the session changes under a running server.
import assert from "node:assert/strict";
import { cpSync, readdirSync, readlinkSync, renameSync, rmSync } from "node:fs";
import { join } from "node:path";
import { needing, succeed, tempDirectory, tempStore, test, waitFor } from "../../support/cli.ts";
import { freePorts } from "../../support/free_ports.ts";
import { serve, Served, servedQueue } from "../../support/server.ts";

test("a topic that was drained is not stopped when its segment ages out", async () => {
  const { store, server } = await servedQueue();
  await server.ask("REGISTER other", "PUT other x");
  succeed(["rotate", store]);
  await server.drain("t");
  succeed(["cursor", "set", store, "serve:t", "3"]);
  await server.stop();
  succeed(["config", store, "max-age", "1ms"]);
  succeed(["checkpoint", store]);
  assert.equal(succeed(["replay", store]), "");
  assert.deepEqual(await (await serve([store])).ask("PUT t d", "GET t"), ["OK", "OK d"]);
});

test("a server exits for its supervisor when its store is re-encrypted, moved or swapped", async () => {
  const key = join(tempDirectory(), "key");
  succeed(["keygen", key]);
  const upsets: ((store: string) => unknown)[] = [
    (store) => succeed(["encrypt", store, "--key-file", key]),
    (store) => renameSync(store, `${store}.old`),
    (store) => rmSync(store, { recursive: true }),
    (store) => (renameSync(store, `${store}.old`), succeed(["append", store, "other"])),
  ];
  await Promise.all(upsets.map(async (upset, index) => {
    const { store, server } = await servedQueue();
    upset(store);
    const [reply] = await server.ask("PUT t late").catch(() => []);
    assert.notEqual(reply, "OK");
    const { code, stderr } = await server.exited;
    assert.ok(stderr.includes(store), stderr);
    assert.equal(code, index === 0 ? 5 : 2, stderr);
  }));
});

test("a PUT after the store was replaced by its copy is in that copy, or is refused", async () => {
  const { store, server } = await servedQueue();
  renameSync(store, `${store}.old`);
  cpSync(`${store}.old`, store, { recursive: true });
  const [reply] = await server.ask("PUT t d").catch(() => []);
  assert.equal(succeed(["replay", store]), reply === "OK" ? "a\nb\nc\nd\n" : "a\nb\nc\n");
});

test("an idle server lets go of a segment that was deleted halfway through a topic", async () => {
  const { store, server } = await servedQueue();
  await server.ask("GET t");
  succeed(["trim", store, "--all", "--yes"]);
  const descriptors = `/proc/${server.child.pid}/fd`;
  await waitFor("the file to be closed", () => {
    try {
      return readdirSync(descriptors)
        .every((name) => !readlinkSync(join(descriptors, name)).endsWith(".wal (deleted)"));
    } catch {
      // A descriptor was closed meanwhile.
      return false;
    }
  });
});

test("under nohup, with nobody reading its output, a server outlasts a hangup", async () => {
  const [port] = await freePorts(1);
  const script = 'exec 3> >(:); wait $!; exec nohup walctl serve "$1" --addr "$2" >&3';
  const server = new Served("bash", ["-c", script, "bash", tempStore(), String(port)]);
  server.port = port;
  await waitFor("the server", () => server.ask("REGISTER t").catch(() => undefined));
  server.signal("SIGHUP");
  assert.deepEqual(await server.ask("PUT t a", "GET t"), ["OK", "OK a"]);
  await server.stop(/^walctl: SIGHUP: there is no token or certificate to read again\n$/);
});

needing("mount", "unshare")("GET drains a store on a full disk, where PUT is refused", async () => {
  const script = `mount -t tmpfs -o size=16m none "$1"; cd "$1"
    walctl append store --topic t a b >/dev/null
    cat /dev/zero >filler 2>/dev/null || exec walctl serve store --addr 0`;
  const args = ["--mount", "bash", "-ec", script, "bash", tempDirectory()];
  const server = await new Served("unshare", args).ready();
  assert.deepEqual(await server.drain("t"), ["a", "b"]);
  const [reply] = await server.ask(`PUT t ${"x".repeat(60_000)}`);
  assert.match(reply!, /^ERR .*no space left/);
});
