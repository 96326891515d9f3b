// What the tests of `ship` on one node and on three share.
import assert from "node:assert/strict";
import { SeededRandom } from "../../../src/io/memory/seeded_random.ts";
import { start, succeed, tempStore, waitFor } from "../../support/cli.ts";
import { NatsCluster } from "../../support/nats_cluster.ts";
import { numbered } from "../../support/protocol_checks.ts";
import { serve } from "../../support/server.ts";

/** JetStream allows no shorter one. */
const WINDOW_MS = 100;

/** A store, a cluster and a gateway, with a duplicate window that every pause outlasts. */
export async function setUp(nodes: number) {
  const cluster = await NatsCluster.start(nodes);
  const nats = ["--nats", cluster.urls.join(), "--replicas", String(nodes)];
  const gateway = await serve([...nats, "--nats-timeout", "50s"]);
  await cluster.manage(({ streams }) =>
    streams.update("WALCTL", { duplicate_window: WINDOW_MS * 1e6 })
  );
  const store = tempStore();
  const ship = (path = store, ...flags: string[]) =>
    JSON.parse(succeed(["ship", path, ...nats, "--json", ...flags]));
  const stored = async () => (await gateway.askJson("METRICS")).entries;
  return { cluster, nats, gateway, store, ship, stored };
}

export const outlastWindow = () => new Promise((resume) => setTimeout(resume, 3 * WINDOW_MS));

export async function checkKilledShip(nodes: number) {
  const { cluster, nats, gateway, store, ship, stored } = await setUp(nodes);
  const random = new SeededRandom(8);
  const expected: string[] = [];
  for (let round = 0; round < 8; round++) {
    const fresh = numbered(100, `${round}-`);
    succeed(["append", store, "--topic", `t${round % 2}`, ...fresh]);
    const goal = expected.length + random.below(60);
    expected.push(...fresh);
    const shipper = start(["ship", store, ...nats, "--follow"]);
    await waitFor(() => `progress: ${shipper.stderr}`, async () => await stored() >= goal);
    await shipper.kill();
    if (round % 3 === 0) await outlastWindow();
  }
  assert.equal(ship().position, expected.length);
  const messages = await cluster.manage(async ({ streams }) => {
    const sequences = expected.map((_, index) => index + 1);
    return await Promise.all(sequences.map((seq) => streams.getMessage("WALCTL", { seq })));
  });
  assert.deepEqual(messages.map((message) => message!.string()), expected);
  assert.equal(messages[41]!.header.get("Walctl-Lsn"), "42");
  assert.equal(await stored(), expected.length);
  assert.deepEqual(await gateway.drain("t1"), expected.filter((data) => +data[0] % 2 === 1));
}
