// No entry is taken for a client that cannot get it, or else that is said.
import assert from "node:assert/strict";
import { existsSync, rmSync } from "node:fs";
import { join } from "node:path";
import { openLog } from "../../../src/engine/open.ts";
import {
  shell,
  start,
  succeed,
  tempDirectory,
  tempStore,
  Terminal,
  terminalTest,
  test,
  waitFor,
  walctl,
} from "../../support/cli.ts";
import { serve, type Served, servedQueue } from "../../support/server.ts";
import { frame, WireClient } from "../../support/wire_client.ts";

const pause = (durationMs: number) => new Promise((resume) => setTimeout(resume, durationMs));
const waiting = (store: string) =>
  succeed(["consume", store, "serve:t", "--peek"]).split("\n").slice(0, -1);

/** Sends a GET, and resolves when the server has read it. */
async function startGet(server: Served): Promise<WireClient> {
  const client = await WireClient.connect(server.port);
  await new Promise((sent) => client.socket.write(frame("GET t"), sent));
  await server.ask("METRICS");
  return client;
}

/** A client that has asked for far more than its socket holds, and reads nothing yet. */
async function floodedClient() {
  const store = tempStore();
  succeed(["append", store, "--topic", "t"], { input: `${"x".repeat(30_000)}\n`.repeat(60) });
  const server = await serve([store]);
  const client = await WireClient.connect(server.port);
  client.socket.pause();
  client.socket.write(Buffer.concat(Array(50).fill(frame("GET t"))));
  await waitFor("the GETs", async () => (await server.askJson("STATE t")).cursor === 50);
  return { store, server, client };
}

test("a stopping server waits for a slow worker to receive what GET took", async () => {
  const { store, server, client } = await floodedClient();
  const stopped = server.stop();
  await pause(1300);
  client.socket.write(frame("GET t"));
  await pause(50);
  client.socket.resume();
  let received = 0;
  while (await client.reply()) received++;
  await stopped;
  assert.equal(received, 60 - waiting(store).length);
});

test("nothing is taken for a GET that ends while another consumer has the cursor", async () => {
  const { store, server } = await servedQueue();
  const cwd = tempDirectory();
  const handler = "touch busy; while [ -e busy ]; do sleep 0.05; done";
  const worker = start(["consume", store, "serve:t", "--limit", "1", "--exec", handler], { cwd });
  await waitFor("the worker", () => existsSync(join(cwd, "busy")));
  const client = await startGet(server);
  server.signal("SIGTERM");
  assert.equal((await server.kill("SIGINT")).code, 0);
  assert.equal(await client.reply(), undefined);
  rmSync(join(cwd, "busy"));
  await worker.exited;
  assert.deepEqual(waiting(store), ["b", "c"]);
});

test("nothing is taken for a client that gives up while a writer has the store", async () => {
  const { store, server } = await servedQueue();
  assert.deepEqual(await server.ask("GET t"), ["OK a"]);
  const log = await openLog(store, { mode: "write" });
  const lock = log.lock("write");
  await waitFor("the write lock", () => lock.tryLock("exclusive"));
  const { code } = walctl(["client", "--addr", server.address, "--timeout", "200ms", "get", "t"]);
  assert.equal(code, 6);
  await server.ask("PING");
  lock.close();
  log.close();
  assert.deepEqual(await server.drain("t"), ["b", "c"]);
  await server.stop();
});

test("drop-consumed keeps a PUT to a topic that only append had made", async () => {
  const { store, server } = await servedQueue("--drop-consumed");
  succeed(["append", store, "--topic", "mail", "seed"]);
  await server.ask("STATE mail", "PUT mail kept");
  await server.drain("t");
  succeed(["cursor", "set", store, "serve:t", "5"]);
  succeed(["rotate", store]);
  succeed(["checkpoint", store]);
  assert.deepEqual(await server.drain("mail"), ["seed", "kept"]);
});

test("a client that cannot print what it took, or run all its lines, does not exit 0", async () => {
  const { server } = await servedQueue();
  const intoClosedPipe = (command: string, input = "") =>
    shell(`exec 3> >(:); wait $!; walctl ${command} >&3`, { input });
  const client = `client --addr ${server.address}`;
  const outcomes: [ReturnType<typeof shell>, RegExp][] = [
    [intoClosedPipe(`${client} get t`), /an entry of topic "t" was taken and not printed/],
    [intoClosedPipe(client, "put t d\nput t e\n"), /no line after line 1 was run/],
  ];
  for (const [{ code, stderr }, message] of outcomes) {
    assert.match(stderr, message);
    assert.equal(code, 6);
  }
});

test("the client never drops the whitespace at the end of data in silence", async () => {
  const { server } = await servedQueue();
  await server.drain("t");
  const client = ["client", "--addr", server.address];
  for (const data of ["id\t\t", "line\n", "wide\u3000"]) {
    const { code, stderr } = walctl([...client, "put", "t", data]);
    assert.match(stderr, /cannot carry data that ends in whitespace/);
    assert.equal(code, 2);
  }
  assert.equal(walctl(client, { input: 'put t "quoted "\n' }).code, 2);
  assert.equal(walctl(client, { input: 'put t "a" \r\nput t b\r\n' }).stderr, "");
  assert.match(walctl(client, { input: "put t c\t\n" }).stderr, /whitespace at the end/);
  assert.deepEqual(await server.drain("t"), ["a", "b", "c"]);
});

test("a server that was suspended does not blame a client for the time that passed", async () => {
  const server = await serve([tempStore(), "--frame-timeout", "600ms"]);
  const client = await WireClient.connect(server.port);
  const request = frame("REGISTER t");
  client.socket.write(Buffer.concat([frame("PING"), request.subarray(0, 6)]));
  await client.reply();
  server.signal("SIGSTOP");
  client.socket.write(request.subarray(6));
  await pause(1000);
  server.signal("SIGCONT");
  assert.equal(await client.reply(), "OK");
  client.close();
});

terminalTest("the shell goes on after Ctrl+Z and fg", async () => {
  const { server } = await servedQueue();
  const terminal = new Terminal({ env: { WALCTL_HISTORY: "" } });
  terminal.enter(`walctl client --addr ${server.address}`);
  for (const data of ["a", "b"]) {
    await terminal.waitFor(/\d> *\n*$/);
    terminal.press("C-z");
    await terminal.waitFor(/Stopped.*\n\$ *\n*$/);
    terminal.enter("fg");
    await terminal.waitFor(/\d> *\n*$/);
    terminal.enter("get t");
    await terminal.waitFor(`\n${data}\n`);
  }
});

test("a get that is interrupted, or has no standard output, takes nothing", async () => {
  const { store, server } = await servedQueue();
  const closed = shell(`walctl client --addr ${server.address} get t >&-`);
  assert.match(closed.stderr, /standard output is closed, so no entry was taken/);
  assert.equal(closed.code, 6);
  const gate = join(tempDirectory(), "gate");
  const command =
    `echo held; until [ -e ${gate} ] || [ ! -e ${store} ]; do sleep 0.05; done; false`;
  const holder = start(["consume", store, "serve:t", "--exec", command]);
  await holder.waitForOutput("held");
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"] as const) {
    const get = start(["client", "--addr", server.address, "get", "t"]);
    const hasConnections = (count: number) => async () =>
      (await server.askJson("METRICS")).connections === count;
    await waitFor("the client", hasConnections(2));
    assert.match((await get.kill(signal)).stderr, /interrupted; an entry of topic "t" may/);
    assert.equal(get.child.signalCode, signal);
    await waitFor("the client to leave", hasConnections(1));
  }
  shell(`touch ${gate}`);
  await holder.exited;
  assert.deepEqual(await server.drain("t"), ["a", "b", "c"]);
});
