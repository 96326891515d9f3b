import assert from "node:assert/strict";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";
import { join } from "node:path";
import { isSafeVersion } from "../../../src/net/nats/server_version.ts";
import { succeed, tempDirectory, tempStore, test, waitFor, walctl } from "../../support/cli.ts";
import { freePorts } from "../../support/free_ports.ts";
import { NatsCluster, natsTest, natsVersion } from "../../support/nats_cluster.ts";
import { numbered } from "../../support/protocol_checks.ts";
import { Load, serve } from "../../support/server.ts";
import { frame, WireClient } from "../../support/wire_client.ts";

const lone = (url: string, ...flags: string[]) =>
  serve(["--nats", url, "--replicas", "1", ...flags]);

/** Passes bytes to and from NATS. It can hold back all that follows a move of a GET cursor. */
async function startRelay(port: number) {
  const sockets: Socket[] = [];
  const relay = {
    url: "",
    holdsNextClaim: false,
    held: undefined as (() => void)[] | undefined,
    release() {
      for (const send of relay.held!) send();
      relay.held = undefined;
    },
    [Symbol.dispose]() {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
  const server = createServer((near) => {
    const far = connect(port, "127.0.0.1");
    for (const socket of [near, far]) sockets.push(socket.setNoDelay().on("error", () => {}));
    far.pipe(near);
    near.on("data", (chunk) => {
      if (relay.holdsNextClaim && chunk.includes("PUB WALCTL.cursor.")) {
        relay.holdsNextClaim = false;
        relay.held = [];
      }
      if (relay.held) relay.held.push(() => far.write(chunk));
      else far.write(chunk);
    });
  }).listen(0, "127.0.0.1");
  await once(server, "listening");
  relay.url = `nats://127.0.0.1:${(server.address() as AddressInfo).port}`;
  return relay;
}

test("versions of nats-server are compared by number", () => {
  assert.deepEqual(["2.9.25", "2.10.3", "2.10.26"].filter(isSafeVersion), []);
  assert.ok(["2.10.27", "2.10.100", "2.11.0", "3.0.0"].every(isSafeVersion));
});

natsTest(
  "a leader that hangs and leads again loses no PUT, or its version is warned of",
  async () => {
    const cluster = await NatsCluster.start(3);
    const gateways = [];
    for (const url of cluster.urls) {
      gateways.push(
        await serve(["--nats", url, "--nats-timeout", "50s"]),
      );
    }
    await gateways[0].ask("REGISTER t");
    const leader: string = (await gateways[0].askJson("METRICS")).current_leader;
    const at = cluster.names.indexOf(leader);
    const loadOn = (ports: number[], prefix: string) => new Load([...ports, ...ports], "t", prefix);
    const near = loadOn([gateways[at].port], "near");
    const far = loadOn(gateways.toSpliced(at, 1).map(({ port }) => port), "far");
    await far.progress(10);
    cluster.signal(leader, "SIGSTOP");
    await far.progress(20);
    cluster.signal(leader, "SIGCONT");
    await near.progress(5);
    await Promise.all([near.stop(), far.stop()]);
    assert.deepEqual([...near.errors, ...far.errors], []);

    const version = natsVersion();
    if (!isSafeVersion(version)) {
      const warning = `walctl: nats-server ${version} may lose acknowledged entries`;
      return assert.ok(gateways.every(({ stderr }) => stderr.startsWith(warning)));
    }
    // The gateway beside the leader may have left it, and says nothing else.
    for (const { stderr } of gateways) assert.match(stderr, /^(walctl: .*connect.* NATS.*\n)*$/);
    await waitFor("the old leader to lead again", async () => {
      const { current_leader, replicas } = await gateways[at].askJson("METRICS");
      if (current_leader === leader) return true;
      if (replicas.every(({ current }: { current: boolean }) => current)) await cluster.stepDown();
    });
    const stored = await gateways[at].drain("t");
    for (const load of [near, far]) load.assertKept(stored);
  },
);

natsTest("a GET whose claim gets no answer says which entries it may have taken", async () => {
  const cluster = await NatsCluster.start(1);
  using relay = await startRelay(cluster.ports[0]);
  const gateway = await lone(relay.url, "--nats-timeout", "1ms");
  await gateway.ask("REGISTER t", ...numbered(5, "PUT t "));
  relay.holdsNextClaim = true;
  for (const reply of await gateway.ask("GET t", "GET t")) {
    assert.match(reply!, /^ERR .* after sequence 0 and up to 2 may have been taken/);
  }
  relay.release();
  assert.deepEqual(await gateway.drain("t"), numbered(5).slice(2));
});

natsTest("an entry claimed for a client that left goes to the next, or is reported", async () => {
  const cluster = await NatsCluster.start(1);
  using relay = await startRelay(cluster.ports[0]);
  const gateway = await lone(relay.url, "--nats-timeout", "50s");
  await gateway.ask("REGISTER t", "PUT t a", "PUT t b");
  // A refused request is answered without NATS, and shows that earlier ones have been read.
  const settle = () => gateway.ask("PING");
  const leaveDuringClaim = async () => {
    relay.holdsNextClaim = true;
    const { socket } = await WireClient.connect(gateway.port);
    socket.write(frame("GET t"));
    await waitFor("the claim", () => relay.held);
    await once(socket.resetAndDestroy(), "close");
    await settle();
  };
  await leaveDuringClaim();
  const next = await WireClient.connect(gateway.port);
  await new Promise((sent) => next.socket.write(frame("GET t"), sent));
  await settle();
  relay.release();
  assert.equal(await next.reply(), "OK a");
  next.close();
  await leaveDuringClaim();
  relay.release();
  await gateway.waitForOutput('GET took 1 entry of topic "t" for a client that left', "stderr");
});

natsTest("GET starts again in an entry stream that was made anew", async () => {
  const cluster = await NatsCluster.start(1);
  const old = await lone(cluster.urls[0], "--nats-timeout", "1ms");
  await old.ask("REGISTER t", "PUT t a", "PUT t b", "GET t", "GET t");
  // The new stream is first shorter than the cursor's position, and then longer.
  for (const count of [1, 40]) {
    await cluster.manage(({ streams }) => streams.delete("WALCTL"));
    for (const reply of await old.ask("PUT t lost", "GET t")) {
      assert.match(reply!, /^ERR .*the stream WALCTL is missing/);
    }
    const fresh = await lone(cluster.urls[0]);
    await fresh.ask(...numbered(count, "PUT t "));
    assert.equal((await old.askJson("STATE t")).lag, count);
    const shares = await Promise.all([old.drain("t"), fresh.drain("t")]);
    assert.deepEqual(shares.flat().sort((a, b) => +a - +b), numbered(count));
  }
  await cluster.manage(({ streams }) => streams.purge("WALCTL", { keep: 5 }));
  assert.deepEqual(await old.ask("GET t"), ["EMPTY"]);
});

natsTest("a refusal by NATS is named as one, and leaves no doubt about the entry", async () => {
  const config = join(tempDirectory(), "nats.conf");
  writeFileSync(config, "jetstream { max_file_store: 200000 }\n");
  const cluster = await NatsCluster.start(1, ["-c", config]);
  const gateway = await lone(cluster.urls[0], "--nats-timeout", "50s");
  const replies = await gateway.ask("REGISTER t", ...numbered(6, `PUT t ${"x".repeat(60_000)}`));
  assert.match(replies.at(-1)!, /^ERR NATS refused .* its storage is full/);
  await cluster.manage(async ({ streams }) => {
    await streams.purge("WALCTL");
    await streams.update("WALCTL", { sealed: true });
  });
  assert.match((await gateway.ask("PUT t a"))[0]!, /^ERR NATS refused .* sealed/);
});

test("no part of a login is printed, however the address is mistyped", async () => {
  const store = tempStore();
  succeed(["append", store, "a"]);
  const place = `127.0.0.1:${(await freePorts(1))[0]}`;
  const urls = [
    `nats://ada:SECRET,x@${place}`,
    `nats://ada:x,SECRET@${place}`,
    `nats://ada:SECRET@${place}x`,
    `nats://${place},nats://ada:SECRET,,x@${place}`,
    `ada:SECRET,x@${place}`,
    `http://ada:SECRET@${place}`,
    `nats://${place}?token=SECRET`,
    "nats://ada:SECRET",
  ];
  const commands = [
    ...urls.map((url) => ["ship", store, "--nats", url]),
    ["client", "--addr", `ada:SECRET,x@${place}`, "metrics"],
    ["serve", store, "--addr", `ada:SECRET@${place}`],
  ];
  for (const args of commands) {
    const { code, stderr } = walctl(args);
    assert.equal(code, 2, stderr);
    assert.doesNotMatch(stderr, /SECRET/);
  }
  assert.doesNotMatch(succeed(["cursor", "list", store]), /ship/);
});
