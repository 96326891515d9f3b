import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { Store } from "../../../src/mod.ts";
import { start, succeed, tempStore, waitFor, walctl } from "../../support/cli.ts";
import { NatsCluster, natsTest } from "../../support/nats_cluster.ts";
import { numbered } from "../../support/protocol_checks.ts";

async function setUp() {
  const cluster = await NatsCluster.start(1);
  const nats = ["--nats", cluster.urls[0], "--replicas", "1"];
  const store = tempStore();
  /** Ships what lies after `lsn`, and gives the counts and the warnings. */
  const shipAfter = (lsn: number, path = store) => {
    succeed(["cursor", "set", path, "ship", String(lsn)]);
    const { code, stdout, stderr } = walctl(["ship", path, ...nats, "--json"]);
    assert.equal(code, 0, stderr);
    const { cursor: _name, position: _position, ...counts } = JSON.parse(stdout);
    return { ...counts, ...stderr && { stderr } };
  };
  const arrival = (data: string) =>
    waitFor(data, async () => (await cluster.entries().catch(() => [""])).includes(data));
  return { cluster, nats, store, shipAfter, arrival };
}

natsTest("what is erased, truncated or expires while ship waits is not sent", async () => {
  const { cluster, nats, store, arrival } = await setUp();
  const doomed = { erased: ["erase", store, "2"], truncated: ["truncate", store, "--after", "1"] };
  succeed(["append", store, "first"]);
  const shipper = start(["ship", store, ...nats, "-f", "--json", "--nats-timeout", "50s"]);
  await arrival("first");
  await cluster.kill("n1", "SIGTERM");
  // Each in turn is the entry that ship has in hand.
  for (const [data, command] of Object.entries(doomed).reverse()) {
    succeed(["append", store, data]);
    await new Promise((resume) => setTimeout(resume, 100));
    succeed([...command, "--yes"]);
  }
  succeed(["append", store, "--ttl", "200ms", "expired"]);
  succeed(["append", store, "last"]);
  await waitFor("the expiry", () => !succeed(["replay", store]).includes("expired"));
  await cluster.restart("n1");
  await arrival("last");
  assert.deepEqual(await cluster.entries(), ["first", "last"]);
  await waitFor(
    "the cursor",
    () => succeed(["cursor", "list", store, "--json"]).includes('"position":4'),
  );
  const { sent, duplicates } = JSON.parse((await shipper.kill("SIGTERM")).stdout);
  assert.deepEqual([sent, duplicates], [2, 0]);
});

natsTest("a ship that starts during an outage holds its entries from the start", async () => {
  const { cluster, nats, store, arrival } = await setUp();
  await cluster.kill("n1", "SIGTERM");
  succeed(["create", store, "--drop-consumed"]);
  succeed(["cursor", "set", store, "worker", "0"]);
  await start(["ship", store, ...nats, "-f"]).waitForOutput("waiting for NATS", "stderr");
  succeed(["append", store, "a", "b"]);
  for (const [command, ...rest] of [["rotate"], ["consume", "worker"], ["checkpoint"]]) {
    succeed([command, store, ...rest]);
  }
  succeed(["append", store, "c"]);
  assert.equal(walctl(["ship", store, ...nats, "--cursor", "once"]).code, 6);
  assert.match(succeed(["cursor", "list", store]), /once/);
  await cluster.restart("n1");
  await arrival("c");
  assert.deepEqual(await cluster.entries(), ["a", "b", "c"]);
});

natsTest("ship --follow goes on in a stream that was deleted", async () => {
  const { cluster, nats, store, arrival } = await setUp();
  succeed(["append", store, "a"]);
  const shipper = start(["ship", store, ...nats, "-f", "--nats-timeout", "1ms"]);
  await arrival("a");
  await cluster.manage(({ streams }) => streams.delete("WALCTL"));
  succeed(["append", store, "b"]);
  await arrival("b");
  await shipper.waitForOutput("the stream WALCTL is missing", "stderr");
});

natsTest("after a purge, entries are sent again though JetStream remembers their ids", async () => {
  const { cluster, store, shipAfter } = await setUp();
  succeed(["append", store, "a", "b", "c"]);
  for (let round = 0; round < 3; round++) {
    assert.deepEqual(shipAfter(0), { sent: 3, duplicates: 0 });
    assert.deepEqual(await cluster.entries(), ["a", "b", "c"]);
    await cluster.manage(({ streams }) => streams.purge("WALCTL"));
  }
});

natsTest(
  "entries that were passed over are sent late and once, or called unconfirmed",
  async () => {
    const { cluster, store, shipAfter } = await setUp();
    succeed(["append", store, ...numbered(20)]);
    shipAfter(0);
    succeed(["append", store, "a", "b", "c", "d"]);
    assert.deepEqual(shipAfter(23), { sent: 1, duplicates: 0 });
    for (const [after, duplicates] of [[22, 1], [21, 2], [13, 10]]) {
      const { stderr, ...counts } = shipAfter(after);
      assert.deepEqual(counts, { sent: 1, late: 1, duplicates });
      assert.match(stderr, /LSN 2\d had been passed over/);
    }
    assert.deepEqual(shipAfter(0), { sent: 0, duplicates: 24 });
    assert.deepEqual(await cluster.entries(), [...numbered(20), ..."dcba"]);

    await cluster.manage(({ streams }) => streams.purge("WALCTL", { seq: 6 }));
    const { stderr, ...counts } = shipAfter(0);
    assert.deepEqual(counts, { sent: 0, duplicates: 19, unconfirmed: 5 });
    assert.match(stderr, /LSN 1 is not in the cluster and was not sent/);
  },
);

natsTest("no number of truncations makes ship repeat or drop an entry", async () => {
  const { cluster, store, shipAfter } = await setUp();
  const expected = ["kept 0"];
  await using handle = await Store.open(store);
  await handle.append("kept 0");
  for (let round = 1; round <= 50; round++) {
    await handle.append("cut");
    await handle.truncate(round);
    await handle.append(`kept ${round}`);
    expected.push(`kept ${round}`);
    if (![3, 34, 50].includes(round)) continue;
    const duplicates = round === 3 ? 0 : (await cluster.entries()).length;
    assert.deepEqual(shipAfter(0), { sent: expected.length - duplicates, duplicates });
  }
  const [backup, restored] = [tempStore(), tempStore()];
  succeed(["backup", store, backup]);
  succeed(["restore", backup, restored]);
  assert.deepEqual(shipAfter(0, restored), { sent: 0, duplicates: 51 });
  assert.deepEqual(await cluster.entries(), expected);
});

natsTest("a twin is refused even where the last message cannot give it away", async () => {
  const { nats, store, shipAfter } = await setUp();
  const [erased, otherTopic] = [tempStore(), tempStore()];
  succeed(["append", store, "shared"]);
  for (const twin of [erased, otherTopic]) cpSync(store, twin, { recursive: true });
  succeed(["append", store, "b", "c"]);
  shipAfter(0);
  succeed(["append", erased, "B", "C"]);
  succeed(["erase", erased, "3", "--yes"]);
  succeed(["append", otherTopic, "--topic", "other", "B"]);
  for (const args of [[erased], [otherTopic, "--topic", "other"]]) {
    const { code, stderr } = walctl(["ship", ...args, ...nats]);
    assert.match(stderr, /message 2 on .* is not an entry of/);
    assert.equal(code, 3);
  }
});

natsTest("an entry whose publish got no answer is named when ship gives it up", async () => {
  const { cluster, nats, store, arrival } = await setUp();
  succeed(["append", store, "first"]);
  const shipper = start(["ship", store, ...nats, "-f", "--json", "--nats-timeout", "1ms"]);
  await arrival("first");
  cluster.signal("n1", "SIGSTOP");
  succeed(["append", store, "second"]);
  await shipper.waitForOutput("waiting for NATS", "stderr");
  const { stdout, stderr } = await shipper.kill("SIGTERM");
  const { sent, unanswered } = JSON.parse(stdout);
  // On a busy machine the pause may come before the answer for the first entry.
  assert.deepEqual([sent <= 1, unanswered], [true, 1]);
  assert.match(stderr, /did not answer when the entry at LSN \d+ was sent, so it may be in/);
});
