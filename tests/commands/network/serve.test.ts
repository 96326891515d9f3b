import assert from "node:assert/strict";
import { existsSync, readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { DENO, ROOT, start, succeed, tempStore, test, waitFor, WALCTL } from "../../support/cli.ts";
import { numbered, PROTOCOL_CHECKS, runCheck } from "../../support/protocol_checks.ts";
import { Load, serve, Served } from "../../support/server.ts";
import { frame, WireClient } from "../../support/wire_client.ts";

const lines = (store: string, ...flags: string[]) =>
  succeed(["replay", store, ...flags]).split("\n").slice(0, -1);
const segmentsOf = (store: string) =>
  readdirSync(join(store, "wal")).filter((name) => name.endsWith(".wal"));
const cursorsOf = (store: string) => succeed(["cursor", "list", store, "--json"]);

function storeWith(...flags: string[]): string {
  const store = tempStore();
  succeed(["create", store, ...flags]);
  return store;
}

const LONG_FRAME_REFUSAL = /^(walctl: refused \S+ invalid frame length\n)?$/;

for (const [name, check] of Object.entries(PROTOCOL_CHECKS)) {
  test(name, async () => {
    const server = await serve([tempStore()]);
    await runCheck(check, server.port);
    await server.stop(LONG_FRAME_REFUSAL);
  });
}

test("the server speaks the same protocol on Deno", async () => {
  const args = ["run", "-A", join(ROOT, "main.ts"), "serve", tempStore(), "--addr", "127.0.0.1:0"];
  const server = await new Served(DENO, args).ready();
  for (const check of Object.values(PROTOCOL_CHECKS)) await runCheck(check, server.port);
  await server.stop(LONG_FRAME_REFUSAL);
});

test("SIGKILL under load loses no PUT that got OK", async () => {
  const store = storeWith("--segment-size", "16K");
  const loads = [];
  for (let round = 0; round < 5; round++) {
    const server = await serve([store]);
    if (round === 0) await server.ask("REGISTER t");
    const load = new Load(Array(16).fill(server.port), "t", `${round}-`);
    await load.progress(10 + 7 * round);
    await server.kill();
    await load.stop();
    assert.deepEqual(load.errors, []);
    loads.push(load);
  }
  const stored = lines(store);
  for (const load of loads) load.assertKept(stored);
  succeed(["verify", store]);
  assert.deepEqual(await (await serve([store])).drain("t"), stored);
});

test("a registration and the GET cursor outlast SIGKILL", async () => {
  const store = tempStore();
  const first = await serve([store]);
  await first.ask("REGISTER empty", "REGISTER t", "PUT t a", "PUT t b", "GET t");
  await first.kill();
  const second = await serve([store]);
  assert.deepEqual(await second.ask("GET empty", "GET t", "GET t"), ["EMPTY", "OK b", "EMPTY"]);
});

test("--commit-every repeats fewer than N entries after a crash, and none after a stop", async () => {
  const store = tempStore();
  succeed(["append", store, "--topic", "t", ...numbered(40)]);
  const take = async (server: Served, count: number) => {
    const taken = [];
    while (taken.length < count) taken.push(Number((await server.ask("GET t"))[0]!.slice(3)));
    return taken;
  };
  let server = await serve([store, "--commit-every", "10"]);
  await take(server, 15);
  assert.equal((await server.askJson("STATE t")).lag, 25);
  assert.ok((await server.askJson("METRICS")).syncs < 15);
  await server.kill();
  server = await serve([store, "--commit-every", "10"]);
  const [resumed, , last] = await take(server, 3);
  assert.ok(resumed > 5 && resumed <= 15, `it resumed at ${resumed}`);
  await server.stop();
  server = await serve([store, "--commit-every", "10"]);
  assert.deepEqual(await take(server, 1), [last + 1]);
  await waitFor("the timer to save", () => cursorsOf(store).includes(`"position":${last + 2}`));
});

test("clients share commits", async () => {
  const server = await serve([tempStore()]);
  await server.ask("REGISTER t");
  const clients = await Promise.all(numbered(32).map(() => WireClient.connect(server.port)));
  await Promise.all(clients.map((client) => client.ask("METRICS")));
  const before = await server.askJson("METRICS");
  // While it is stopped, the requests of all clients arrive.
  server.signal("SIGSTOP");
  await Promise.all(
    clients.map(({ socket }) => new Promise((sent) => socket.write(frame("PUT t x"), sent))),
  );
  server.signal("SIGCONT");
  for (const client of clients) assert.equal(await client.reply(), "OK");
  const { syncs, last_log_index, cache } = await server.askJson("METRICS");
  assert.ok(syncs > before.syncs && syncs <= before.syncs + 8, `${syncs - before.syncs} syncs`);
  assert.equal(last_log_index, 32);
  assert.ok(cache.hits >= 0 && cache.misses >= 0);
  for (const client of clients) client.close();
});

test("SIGTERM under load answers every PUT that it stores", async () => {
  const store = tempStore();
  const server = await serve([store]);
  await server.ask("REGISTER t");
  const load = new Load(Array(16).fill(server.port), "t");
  await load.progress(20);
  await server.stop();
  await load.stop();
  assert.deepEqual(lines(store).sort(), load.acknowledged.flat().sort());
});

test("other commands work on the store while it is served", async () => {
  const store = tempStore();
  const server = await serve([store]);
  assert.deepEqual(await server.ask("GET t"), ["ERR unknown topic t"]);
  succeed(["append", store, "--topic", "t", "a", "b"]);
  assert.deepEqual(await server.ask("PUT t c", "GET t", "GET t"), ["OK", "OK a", "OK b"]);
  succeed(["checkpoint", store]);
  succeed(["rotate", store]);
  assert.deepEqual(lines(store), ["a", "b", "c"]);
  succeed(["cursor", "set", store, "serve:t", "1"]);
  assert.deepEqual(await server.drain("t"), ["b", "c"]);
  succeed(["truncate", store, "--after", "1", "--yes"]);
  assert.deepEqual(await server.ask("PUT t d", "GET t"), ["OK", "OK d"]);
  succeed(["kv", "put", store, "table", "key", "value"]);
  succeed(["cursor", "delete", store, "serve:t"]);
  succeed(["erase", store, "1", "--yes"]);
  assert.deepEqual(await server.drain("t"), ["d"]);
  succeed(["trim", store, "--all", "--yes"]);
  await server.stop();
  assert.deepEqual(await (await serve([store])).ask("GET t"), ["EMPTY"]);
  succeed(["verify", store]);
});

test("two servers on one store deliver each entry once between them", async () => {
  const store = tempStore();
  succeed(["append", store, "--topic", "t"], { input: `${numbered(3000).join("\n")}\n` });
  const servers = await Promise.all([serve([store]), serve([store])]);
  const shares = await Promise.all(servers.map((server) => server.drain("t")));
  assert.deepEqual(shares.flat().sort((a, b) => +a - +b), numbered(3000));
});

test("an entry that cannot be sent names its LSN and the command that skips it", async () => {
  const store = tempStore();
  const append = (input: string | Buffer) => succeed(["append", store, "--raw"], { input });
  for (const data of ["first", Buffer.of(0xff), "x".repeat(65534), "y".repeat(65533), ""]) {
    append(data);
  }
  const server = await serve([store]);
  assert.deepEqual((await server.ask("GET default", "GET default"))[0], "OK first");
  for (const fault of ["2 is not UTF-8 text", "3 has 65534 bytes"]) {
    const [reply, again] = await server.ask("GET default", "GET default");
    assert.ok(reply!.startsWith(`ERR the entry at LSN ${fault}`), reply);
    assert.equal(again, reply);
    succeed(/run `walctl (.*)`$/.exec(reply!)![1].split(" "));
  }
  assert.deepEqual(await server.drain("default"), ["y".repeat(65533), ""]);
});

test("STATE counts a topic's entries in each sealed segment", async () => {
  const store = tempStore();
  const server = await serve([store]);
  for (const puts of [["t a", "t b", "u c"], ["u d"], ["t e"]]) {
    await server.ask("REGISTER t", "REGISTER u", ...puts.map((put) => `PUT ${put}`));
    succeed(["rotate", store]);
  }
  await server.ask("PUT t f", "GET t");
  assert.deepEqual(await server.askJson("STATE t"), {
    current_segment: 4,
    leader_node: 1,
    last_sealed_entry_offset: 3,
    sealed_segments: { 1: 2, 3: 1 },
    segment_leaders: { 1: 1, 3: 1, 4: 1 },
    topic: "t",
    entries: 4,
    cursor: 1,
    lag: 3,
  });
  succeed(["trim", store, "--before", "2", "--yes"]);
  assert.deepEqual((await server.askJson("STATE t")).sealed_segments, { 1: 1, 3: 1 });
});

test("checkpoints and retention run in the background, and spare a quiet topic", async () => {
  const store = storeWith("--segment-size", "16K", "--max-segments", "3");
  const server = await serve([store]);
  await server.ask("REGISTER quiet", "PUT quiet a", "GET quiet", "REGISTER busy");
  for (let count = 0; count < 30; count++) await server.ask(`PUT busy ${"x".repeat(4000)}`);
  await waitFor("retention", () => segmentsOf(store).length <= 3);
  assert.deepEqual(await server.ask("PUT quiet b", "GET quiet"), ["OK", "OK b"]);
  assert.match((await server.ask("GET busy"))[0]!, /^ERR cursor "serve:busy" .* missed LSNs 2 to/);
  await waitFor(
    "a checkpoint",
    async () => (await server.askJson("METRICS")).checkpoint_lsn === 32,
  );
  await server.stop(/^walctl: GET failed: cursor "serve:busy" .* missed LSNs .*\n$/);
});

test("drop-consumed keeps a registered topic's entries until GET has taken them", async () => {
  const store = storeWith("--segment-size", "16K", "--drop-consumed");
  const server = await serve([store]);
  await server.ask("REGISTER idle", "REGISTER late", "REGISTER busy", "PUT late kept");
  for (let count = 0; count < 20; count++) await server.ask(`PUT busy ${"x".repeat(4000)}`);
  assert.equal((await server.drain("busy")).length, 20);
  succeed(["checkpoint", store]);
  assert.deepEqual(await server.drain("late"), ["kept"]);
  await waitFor("the space to come back", () => segmentsOf(store).length === 1);
  await server.stop();
});

test("300 topics of an encrypted, compressed store are read with 128 descriptors", async () => {
  const store = tempStore();
  writeFileSync(`${store}.key`, "ab".repeat(32));
  const env = { WALCTL_KEY_FILE: `${store}.key` };
  succeed(["create", store, "--encrypt", "--compress", "zstd", "--sync", "never"], { env });
  const script = [
    'ulimit -n 128; exec "$@"',
    "sh",
    WALCTL,
    "serve",
    store,
    "--addr",
    "127.0.0.1:0",
  ];
  const server = await new Served("sh", ["-c", ...script], { env }).ready();
  const topics = numbered(300, "t");
  await server.ask(...topics.map((topic) => `REGISTER ${topic}`));
  await server.ask(...["a", "b"].flatMap((mark) => topics.map((t) => `PUT ${t} ${t}${mark}`)));
  assert.equal((await server.askJson("STATE t7")).entries, 2);
  for (const mark of ["a", "b"]) {
    const shares = numbered(60).map((_, at) => topics.slice(5 * at, 5 * at + 5));
    const replies = [];
    for (const wave of [shares.slice(0, 40), shares.slice(40)]) {
      replies.push(
        ...await Promise.all(wave.map((share) => server.ask(...share.map((t) => `GET ${t}`)))),
      );
    }
    assert.deepEqual(replies.flat(), topics.map((topic) => `OK ${topic}${mark}`));
  }
  await server.stop();
});

test("a PUT that finds no room gets ERR, and only those that got OK are stored", async () => {
  const store = storeWith();
  const script = 'trap "" XFSZ; ulimit -f 256; exec "$@"';
  const args = ["-c", script, "bash", WALCTL, "serve", store, "--addr", "127.0.0.1:0"];
  const server = await new Served("bash", args).ready();
  await server.ask("REGISTER t");
  const payloads = numbered(40, "x".repeat(20_000));
  const replies = await server.ask(...payloads.map((payload) => `PUT t ${payload}`));
  assert.match(replies.at(-1)!, /^ERR cannot write .* file size limit/);
  const kept = payloads.filter((_, at) => replies[at] === "OK");
  assert.ok(kept.length > 0);
  assert.deepEqual(await server.drain("t"), kept);
});

test("bad flags are refused before a store is created", async () => {
  const store = tempStore();
  const refusals: [string[], RegExp][] = [
    [[], /either a store or --nats/],
    [[store, "--nats", "nats://127.0.0.1:0"], /either a store or --nats/],
    [[store, "--replicas", "3"], /--replicas needs --nats/],
    [[store, "--commit-every", "0"], /--commit-every must be a whole number, 1 or more/],
    [[store, "--frame-timeout", "0"], /--frame-timeout must be more than 0/],
    [["--nats", "http://127.0.0.1:0"], /--nats takes URLs/],
    [["--nats", "nats://127.0.0.1:0", "--commit-every", "2"], /--commit-every needs a store/],
  ];
  for (const [args, message] of refusals) {
    const { code, stderr } = await start(["serve", "--addr", "127.0.0.1:0", ...args]).exited;
    assert.match(stderr, message);
    assert.equal(code, 2);
  }
  assert.ok(!existsSync(store));
});

test("an address that is in use is named, and --json gives the port", async () => {
  const first = start(["serve", tempStore(), "--addr", "0", "--json"]);
  const { address, port } = JSON.parse(await first.waitForOutput("\n"));
  assert.equal(address, `127.0.0.1:${port}`);
  const { code, stderr } = await start(["serve", tempStore(), "--addr", address]).exited;
  assert.ok(stderr.includes(`cannot listen on ${address}: the address is in use`), stderr);
  assert.equal(code, 6);
});
