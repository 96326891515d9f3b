// Gateways and `ship` on three nodes, where each election takes seconds.
import assert from "node:assert/strict";
import { isSafeVersion } from "../../src/net/nats/server_version.ts";
import { NatsCluster, natsTest, natsVersion } from "../support/nats_cluster.ts";
import { numbered, PROTOCOL_CHECKS, runCheck } from "../support/protocol_checks.ts";
import { Load, serve } from "../support/server.ts";
import { checkKilledShip } from "../commands/network/ship_rig.ts";

const RECOVERY_MS = 15_000;

natsTest(
  "two gateways on three nodes outlast the leader, and say ERR without a quorum",
  async () => {
    const cluster = await NatsCluster.start(3);
    const nats = ["--nats", cluster.urls.join()];
    // On a busy machine an election may take longer than the default allows.
    const gateways = [await serve([...nats, "--nats-timeout", "50s"])];
    gateways.push(await serve([...nats, "--nats-timeout", "50s"]));
    const impatient = await serve([...nats, "--nats-timeout", "1s"]);
    const [first, second] = gateways;
    for (const check of Object.values(PROTOCOL_CHECKS)) await runCheck(check, first.port);

    await first.ask("REGISTER t", "REGISTER u", ...numbered(300, "PUT u "));
    const shares = await Promise.all([first, second, first, second].map((one) => one.drain("u")));
    assert.deepEqual(shares.flat().sort((a, b) => +a - +b), numbered(300));

    const { current_leader: leader, replicas } = await second.askJson("METRICS");
    assert.deepEqual(replicas.map(({ name }: { name: string }) => name).sort(), cluster.names);
    assert.deepEqual(await impatient.ask("GET t"), ["EMPTY"]);
    const load = new Load([...gateways, ...gateways, ...gateways].map(({ port }) => port), "t");
    await load.progress(30);
    await cluster.kill(leader);
    const killedMs = performance.now();
    await load.progress(30);
    const outageMs = performance.now() - killedMs;
    await load.stop();
    assert.deepEqual(load.errors, []);
    const stored = await second.drain("t");
    load.assertKept(stored);
    assert.equal(stored.length, load.acknowledged.flat().length);
    assert.ok(outageMs < RECOVERY_MS, `service was back after ${outageMs} ms`);
    const successor = (await first.askJson("METRICS")).current_leader;
    assert.ok(cluster.names.includes(successor) && successor !== leader);

    await cluster.kill(cluster.names.find((name) => name !== leader && name !== successor)!);
    const replies = await impatient.ask(...numbered(20, "PUT t late"));
    assert.match(replies[0]!, /^ERR the entry may or may not have been stored.* is unavailable/);
    for (const reply of replies) assert.match(reply!, /^ERR /);
    assert.match((await impatient.ask("REGISTER new"))[0]!, /^ERR the cluster is unavailable/);
    const { code, stderr } = await impatient.kill("SIGTERM");
    assert.equal(code, 0);
    assert.match(stderr, /^walctl: PUT failed: .* is unavailable/m);
    assert.equal(/^walctl: nats-server .* later$/m.test(stderr), !isSafeVersion(natsVersion()));
  },
);

natsTest(
  "killed at random, ship delivers each entry to three nodes once",
  () => checkKilledShip(3),
);
