import assert from "node:assert/strict";
import { needing, start, waitFor } from "../../support/cli.ts";
import { NatsCluster, natsTest } from "../../support/nats_cluster.ts";
import { numbered, PROTOCOL_CHECKS, runCheck } from "../../support/protocol_checks.ts";
import { makeCertificate, serve } from "../../support/server.ts";

natsTest("two gateways speak the protocol, and share a topic's entries between them", async () => {
  const nats = ["--nats", (await NatsCluster.start(1)).urls[0], "--replicas", "1"];
  const [first, second] = [await serve(nats), await serve(nats)];
  for (const check of Object.values(PROTOCOL_CHECKS)) await runCheck(check, first.port);
  await first.ask("REGISTER u", ...numbered(300, "PUT u "));
  const shares = await Promise.all([first, second, first, second].map((one) => one.drain("u")));
  assert.deepEqual(shares.flat().sort((a, b) => +a - +b), numbered(300));
});

natsTest("a gateway logs in with a password or a token, and never shows them", async () => {
  const [byPassword, byToken] = await Promise.all([
    NatsCluster.start(1, ["--user", "ada", "--pass", "p@ss:word"]),
    NatsCluster.start(1, ["--auth", "sesame"]),
  ]);
  const logins: [string, Record<string, string>][] = [
    [byPassword.urls[0], { WALCTL_NATS_USER: "ada", WALCTL_NATS_PASSWORD: "p@ss:word" }],
    [byPassword.urls[0].replace("//", "//ada:p%40ss:word@"), {}],
    [byToken.urls[0], { WALCTL_NATS_TOKEN: "sesame" }],
  ];
  for (const [url, env] of logins) {
    const gateway = await serve(["--nats", url, "--replicas", "1"], { env });
    assert.deepEqual(await gateway.ask("REGISTER t", "PUT t a", "GET t"), ["OK", "OK", "OK a"]);
  }
  const url = byPassword.urls[0].replace("//", "//ada:guess@");
  const { code, stderr } = await start(["serve", "--addr", "0", "--nats", url]).exited;
  assert.match(stderr, /refused the credentials/);
  assert.doesNotMatch(stderr, /guess/);
  assert.equal(code, 5);
});

needing("nats-server", "openssl")("a gateway uses TLS, with a certificate of its own", async () => {
  const [theirs, ours] = [makeCertificate(), makeCertificate()];
  const tls = ["--tlsverify", "--tlscert", theirs.cert, "--tlskey", theirs.key];
  const cluster = await NatsCluster.start(1, [...tls, "--tlscacert", ours.cert]);
  const nats = ["--nats", cluster.urls[0].replace("nats", "tls"), "--replicas", "1"];
  const identity = ["--nats-cert", ours.cert, "--nats-key", ours.key];
  const gateway = await serve([...nats, ...identity, "--nats-ca", theirs.cert]);
  assert.deepEqual(await gateway.ask("REGISTER t", "PUT t a", "GET t"), ["OK", "OK", "OK a"]);
  for (const flags of [[...identity, "--nats-ca", ours.cert], ["--nats-ca", theirs.cert]]) {
    const { code, stderr } = await start(["serve", "--addr", "0", ...nats, ...flags]).exited;
    assert.match(stderr, /^walctl: cannot connect to NATS at 127\.0\.0\.1/);
    assert.equal(code, 6);
  }
});

natsTest("a gateway names what is wrong with NATS, and reconnects when it is back", async () => {
  const cluster = await NatsCluster.start(1);
  const nats = ["--nats", cluster.urls[0]];
  const refusal = async (...flags: string[]) => {
    const { code, stderr } = await start(["serve", "--addr", "0", ...nats, ...flags]).exited;
    return `${code} ${stderr}`;
  };
  assert.match(await refusal(), /^2 .*not part of a cluster; pass --replicas 1/);
  assert.match(await refusal("--stream", "a.b"), /^2 .*cannot name a stream/);
  const gateway = await serve([...nats, "--replicas", "1"]);
  assert.match(await refusal("--replicas", "3"), /^2 .*has 1 replicas, not 3/);
  assert.deepEqual(await gateway.ask("REGISTER t", "PUT t a"), ["OK", "OK"]);
  const other = await serve([...nats, "--replicas", "1", "--stream", "OTHER"]);
  assert.deepEqual(await other.ask("GET t"), ["ERR unknown topic t"]);
  await cluster.kill("n1", "SIGTERM");
  assert.match(await refusal(), /^6 .*cannot connect to NATS at 127\.0\.0\.1/);
  await cluster.restart("n1");
  await waitFor("the entry", async () => (await gateway.ask("GET t"))[0] === "OK a");
  await gateway.stop(/^walctl: lost the connection to NATS .*\n[^]*connected to NATS again/);
});
