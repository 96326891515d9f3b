import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { headers } from "@nats-io/transport-node";
import { openLog } from "../../../src/engine/open.ts";
import { start, succeed, tempStore, waitFor, walctl } from "../../support/cli.ts";
import { natsTest } from "../../support/nats_cluster.ts";
import { checkKilledShip, outlastWindow, setUp } from "./ship_rig.ts";

natsTest("killed at random, ship delivers each entry once, in order", () => checkKilledShip(1));

natsTest(
  "an entry is known by store, history and LSN long after the duplicate window",
  async () => {
    const { gateway, store, ship } = await setUp(1);
    const counts = (path = store) => {
      const { sent, duplicates } = ship(path);
      return [sent, duplicates];
    };
    succeed(["append", store, "a", "b", "c"]);
    const [backup, restored, other] = [tempStore(), tempStore(), tempStore()];
    succeed(["backup", store, backup]);
    succeed(["append", store, "d"]);
    assert.deepEqual(counts(), [4, 0]);
    await outlastWindow();
    succeed(["cursor", "set", store, "ship", "0"]);
    assert.deepEqual(counts(), [0, 4]);

    succeed(["truncate", store, "--after", "2", "--yes"]);
    succeed(["append", store, "truncated"]);
    succeed(["cursor", "set", store, "ship", "0"]);
    assert.deepEqual(counts(), [1, 2]);
    succeed(["restore", backup, restored]);
    succeed(["append", restored, "restored"]);
    assert.deepEqual(counts(restored), [1, 3]);
    succeed(["append", other, "a"]);
    assert.deepEqual(counts(other), [1, 0]);
    assert.deepEqual(await gateway.drain("default"), [..."abcd", "truncated", "restored", "a"]);
  },
);

natsTest("a store that was copied by hand is refused, not taken for shipped", async () => {
  const { nats, store, ship } = await setUp(1);
  const copy = tempStore();
  succeed(["append", store, "a"]);
  cpSync(store, copy, { recursive: true });
  succeed(["append", store, "b"]);
  succeed(["append", copy, "other"]);
  ship();
  const { code, stderr } = walctl(["ship", copy, ...nats]);
  assert.match(stderr, /is not an entry of .* without `walctl restore`/);
  assert.equal(code, 3);
});

natsTest("scripts keep appending through an outage, which ship --follow waits out", async () => {
  const { cluster, nats, gateway, store, stored } = await setUp(1);
  succeed(["append", store, "a"]);
  const follow = () => start(["ship", store, ...nats, "-f", "--nats-timeout", "200ms"]);
  const shipper = follow();
  await waitFor("the first entry", async () => await stored() === 1);
  await cluster.kill("n1", "SIGTERM");
  succeed(["append", store, "b", "c"]);
  const once = walctl(["ship", store, ...nats]);
  assert.match(once.stderr, /cannot connect to NATS/);
  assert.equal(once.code, 6);
  const stopped = follow();
  await stopped.waitForOutput("waiting for NATS", "stderr");
  assert.equal((await stopped.kill("SIGTERM")).code, 0);
  await shipper.waitForOutput("waiting for NATS", "stderr");
  await cluster.restart("n1");
  await waitFor("the rest", async () => await stored() === 3);
  assert.equal((await shipper.kill("SIGTERM")).code, 0);
  assert.deepEqual(await gateway.drain("default"), ["a", "b", "c"]);
});

natsTest("--topic ships one topic, and what cannot pass says how to skip it", async () => {
  const { cluster, nats, gateway, store, ship } = await setUp(1);
  const append = (topic: string, input: string | Buffer) =>
    succeed(["append", store, "--topic", topic, "--raw"], { input });
  append("a.>", Buffer.of(0xff));
  append("big", "x".repeat(1024 * 1024));
  append("a.>", "text");
  assert.deepEqual(ship(store, "--topic", "a.>"), {
    sent: 2,
    duplicates: 0,
    cursor: "ship:a.>",
    position: 3,
  });
  assert.deepEqual(await gateway.ask("GET big"), ["ERR unknown topic big"]);

  const { code, stderr } = walctl(["ship", store, ...nats, "--follow"]);
  assert.match(stderr, /the entry at LSN 2 has 1048576 bytes/);
  assert.equal(code, 2);
  succeed(/run `walctl (.*)`/.exec(stderr)![1].split(" "));
  assert.deepEqual(ship(), { sent: 0, duplicates: 1, cursor: "ship", position: 3 });

  const [reply] = await gateway.ask("GET a.>");
  const [, subject, claim] = /^ERR .*LSN 1 .*not UTF-8.* request (\S+) '(.*)'$/.exec(reply!)!;
  await cluster.manage((manager) => manager.jetstream().publish(subject, claim));
  assert.deepEqual(await gateway.drain("a.>"), ["text"]);
});

natsTest("what is shipped has been synced, and keeps its expiry", async () => {
  const { cluster, gateway, store, ship } = await setUp(1);
  succeed(["create", store, "--sync", "never"]);
  succeed(["append", store, "--ttl", "1d", "lasting"]);
  assert.equal(ship().sent, 1);
  const { head } = await openLog(store, { mode: "read" }).then((log) => (log.close(), log));
  assert.equal(head.durable.lsn, 2);
  const { expires } = JSON.parse(succeed(["replay", store, "--json"]));
  await cluster.manage(async (manager) => {
    const message = (await manager.streams.getMessage("WALCTL", { seq: 1 }))!;
    assert.equal(message.header.get("Walctl-Expires"), expires);
    const past = headers();
    past.set("Walctl-Expires", "2001-01-01T00:00:00.000000Z");
    await manager.jetstream().publish(message.subject, "expired", { headers: past });
  });
  assert.deepEqual(await gateway.drain("default"), ["lasting"]);
});
