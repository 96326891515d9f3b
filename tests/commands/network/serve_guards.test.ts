// Who may connect, and how much one client or all of them can make the server hold.
import assert from "node:assert/strict";
import { once } from "node:events";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { needing, start, succeed, tempStore, test, waitFor, walctl } from "../../support/cli.ts";
import { numbered } from "../../support/protocol_checks.ts";
import { makeCertificate, serve } from "../../support/server.ts";
import { frame, WireClient } from "../../support/wire_client.ts";

function fileWith(content: string | Uint8Array): string {
  const file = tempStore();
  writeFileSync(file, content);
  return file;
}

test("any address but loopback needs a token or --insecure", async () => {
  const store = tempStore();
  for (const address of ["0.0.0.0:0", "[::]:0"]) {
    const { code, stderr } = await start(["serve", store, "--addr", address]).exited;
    assert.match(stderr, /is not a loopback address.*--token-file.*--insecure/);
    assert.equal(code, 2);
  }
  assert.ok(!existsSync(store));
  // The next check fails on purpose, which shows that the address passed without listening on it.
  for (const flags of [["--insecure"], ["--token-file", fileWith("secret")]]) {
    const args = ["serve", store, "--addr", "0.0.0.0:0", "--max-connections", "0", ...flags];
    assert.match((await start(args).exited).stderr, /--max-connections must be/);
  }
});

test("with a token, nothing is served before AUTH and a wrong one closes", async () => {
  const token = fileWith("open sesame\n");
  const server = await serve([tempStore(), "--token-file", token]);
  const refusal = "ERR authentication required; send AUTH token first";
  assert.deepEqual(
    await server.ask("REGISTER t", "METRICS", "AUTH open sesame", "GET t", "REGISTER t"),
    [refusal, refusal, "OK", "ERR unknown topic t", "OK"],
  );
  assert.deepEqual(await server.ask("AUTH open", "PUT t x"), ["ERR invalid token", undefined]);
  const get = (...flags: string[]) =>
    walctl(["client", "--addr", server.address, ...flags, "get", "t"]);
  assert.equal(get("--token-file", token).code, 1);
  assert.equal(
    get("--token-file", fileWith(Buffer.from("\ufeffopen sesame\r\n", "utf16le"))).code,
    1,
  );
  for (const content of ["wrong", "", " \n", "open\nsesame", Buffer.of(0xff, 0x80)]) {
    const { code, stderr } = get("--token-file", fileWith(content));
    assert.match(stderr, /^walctl: .*token.*\n$/);
    assert.equal(code, 5);
  }
  assert.match(get().stderr, /authentication required; give --token-file/);
});

needing("openssl")("TLS carries the protocol, and the client checks the certificate", async () => {
  const [ours, other] = [makeCertificate(), makeCertificate()];
  const server = await serve([tempStore(), "--tls-cert", ours.cert, "--tls-key", ours.key]);
  const client = await WireClient.connect(server.port, readFileSync(ours.cert, "utf8"));
  const puts = numbered(500, `PUT t ${"x".repeat(1000)}`);
  assert.deepEqual(await client.askAll(["REGISTER t", ...puts]), Array(501).fill("OK"));
  assert.deepEqual(await client.drain("t"), puts.map((put) => put.slice("PUT t ".length)));
  client.close();
  const put = ["client", "--addr", server.address, "put", "t", "x"];
  assert.equal(succeed([...put, "--tls-ca", ours.cert]), "OK\n");
  for (const flags of [["--tls"], ["--tls-ca", other.cert], []]) {
    const { code, stderr } = walctl([...put, ...flags]);
    assert.ok(stderr.includes(server.address), stderr);
    assert.equal(code, 6);
  }
  await server.stop(/^(walctl: refused 127\.0\.0\.1:\d+: the TLS handshake failed\n)+$/);
  const mismatched = [[ours.cert, other.key], [ours.key, ours.cert], [ours.cert, "absent"]];
  for (const [cert, key] of mismatched) {
    const args = ["serve", tempStore(), "--addr", "0", "--tls-cert", cert, "--tls-key", key];
    assert.equal((await start(args).exited).code, 5);
  }
});

test("a connection over the limit is told so, and a place that frees is used", async () => {
  const server = await serve([tempStore(), "--max-connections", "2"]);
  const clients = [await WireClient.connect(server.port), await WireClient.connect(server.port)];
  for (const client of clients) assert.equal(await client.ask("REGISTER t"), "OK");
  assert.deepEqual(await server.ask("GET t", "GET t"), ["ERR too many connections", undefined]);
  assert.equal((await clients[0].askJson("METRICS")).connections_refused, 1);
  clients[1].close();
  await waitFor("a free place", async () => (await server.ask("GET t"))[0] === "EMPTY");
  clients[0].close();
});

test("a half-sent frame and a missing AUTH time out, and an idle client does not", async () => {
  const args = [tempStore(), "--token-file", fileWith("secret"), "--frame-timeout", "700ms"];
  const server = await serve(args);
  const idle = await WireClient.connect(server.port);
  assert.equal(await idle.ask("AUTH secret"), "OK");
  const slow = await WireClient.connect(server.port);
  slow.socket.write(Buffer.concat([frame("AUTH secret"), frame("REGISTER t").subarray(0, 9)]));
  const silent = await WireClient.connect(server.port);
  const late = "ERR timed out waiting for";
  assert.deepEqual(await slow.replies(3), ["OK", `${late} the rest of a frame`, undefined]);
  assert.deepEqual(await silent.replies(2), [`${late} AUTH`, undefined]);
  assert.equal(await idle.ask("GET t"), "ERR unknown topic t");
  idle.close();
});

test("a client that does not read stops being served, and others go on", async () => {
  const store = tempStore();
  succeed(["append", store, "--sync", "never"], { input: `${"x".repeat(60_000)}\n`.repeat(600) });
  const server = await serve([store]);
  const deaf = connect(server.port, "127.0.0.1").pause().on("error", () => {});
  await once(deaf, "connect");
  deaf.write(Buffer.concat(Array(600).fill(frame("GET default"))));
  let [lag, stillLooks] = [600, 0];
  await waitFor("the deaf client to stall", async () => {
    const before = lag;
    ({ lag } = await server.askJson("STATE default"));
    stillLooks = lag === before && lag < 600 ? stillLooks + 1 : 0;
    return stillLooks === 10;
  });
  assert.ok(lag > 200, `only ${lag} entries are left`);
  assert.ok((await server.askJson("METRICS")).buffered_bytes < 300_000);
  assert.deepEqual(await server.ask("REGISTER t", "PUT t a", "GET t"), ["OK", "OK", "OK a"]);
  // The first signal waits for that client, and the second does not.
  server.signal("SIGINT");
  const { code, stderr } = await server.kill("SIGTERM");
  assert.match(stderr, /^walctl: a client was cut off .* "default" may have been taken/);
  assert.equal(code, 0);
  deaf.destroy();
});
