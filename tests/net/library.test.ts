import assert from "node:assert/strict";
import { renameSync } from "node:fs";
import { Store } from "../../src/mod.ts";
import { connect, serve, ship } from "../../src/net/mod.ts";
import { tempStore, test, waitFor } from "../support/cli.ts";
import { NatsCluster, natsTest } from "../support/nats_cluster.ts";

const ANY_PORT = { address: "127.0.0.1:0" };

test("a served store stays usable, and a client's calls take effect in order", async () => {
  await using store = await Store.open(tempStore());
  const server = await serve(store, { ...ANY_PORT, token: "sesame" });
  const { address } = server;
  await assert.rejects(connect({ address, token: "guess" }), { kind: "key" });
  using client = await connect({ address, token: "sesame" });
  const calls = [client.register("t"), client.put("t", "a"), client.put("t", "b"), client.get("t")];
  assert.equal((await Promise.all(calls)).at(-1), "a");
  await store.append("c", { topic: "t" });
  assert.equal((await client.state("t")).lag, 2);
  assert.equal((await client.metrics()).connections, 1);
  await assert.rejects(client.get("other"), { kind: "not-found" });
  client.close();
  await assert.rejects(client.get("t"), { kind: "closed" });
  await server.close();
  await assert.rejects(connect({ address }), /cannot connect.*`\{ address \}`/);
  assert.deepEqual([...store.entries()].map(({ data }) => String(data)), ["a", "b", "c"]);
});

test("bad options are refused by their names", async () => {
  await using store = await Store.open(tempStore());
  const cases: [object, RegExp][] = [
    [{ address: "0.0.0.0:0" }, /`\{ token \}`/],
    [{ token: "" }, /`\{ token \}`/],
    [{ tlsCert: "x" }, /`\{ tlsKey \}`/],
    [{ commitEvery: 0 }, /`\{ commitEvery \}`/],
    [{ frameTimeoutMs: "1s" }, /`\{ frameTimeoutMs \}`/],
  ];
  for (const [options, message] of cases) {
    await assert.rejects(serve(store, { ...ANY_PORT, ...options }), { kind: "invalid", message });
  }
  await assert.rejects(serve("jobs" as never, ANY_PORT), /takes an open Store/);
  await assert.rejects(ship(store, { nats: [] }), /`\{ nats \}`/);
});

test("a server stops, and says why, when its store is closed or moved", async () => {
  const [closed, moved] = [await Store.open(tempStore()), await Store.open(tempStore())];
  const servers = [await serve(closed, ANY_PORT), await serve(moved, ANY_PORT)];
  await closed.close();
  renameSync(moved.path, `${moved.path}.moved`);
  await assert.rejects(servers[0].closed, { kind: "closed" });
  await assert.rejects(servers[1].closed, { kind: "not-a-store" });
  await moved.close();
});

test("a topic stays known when its last entry has left the log", async () => {
  await using store = await Store.open(tempStore());
  await store.append("a", { topic: "t" });
  await using server = await serve(store, ANY_PORT);
  await store.trim("all");
  using client = await connect({ address: server.address });
  assert.equal(await client.get("t"), undefined);
});

natsTest("a gateway serves what was shipped, and its lag leaves out what expired", async () => {
  const nats = { nats: (await NatsCluster.start(1)).urls, replicas: 1 };
  await using store = await Store.open(tempStore());
  await using gateway = await serve(nats, ANY_PORT);
  await store.append("kept", { topic: "t" });
  await store.append("brief", { topic: "t", ttlMs: 1000 });
  const { sent, cursor } = await ship(store, nats);
  assert.deepEqual([sent > 0, cursor], [true, "ship"]);
  await waitFor("the expiry", () => [...store.entries()].length === 1);
  using client = await connect({ address: gateway.address });
  assert.equal((await client.state("t")).lag, 1);
  assert.deepEqual([await client.get("t"), await client.get("t")], ["kept", undefined]);
});
