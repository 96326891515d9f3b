// What a server tells its operator, and what SIGHUP does to it.
import assert from "node:assert/strict";
import { copyFileSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import {
  needing,
  succeed,
  tempDirectory,
  tempStore,
  Terminal,
  terminalTest,
  test,
  waitFor,
  WALCTL,
  walctl,
} from "../../support/cli.ts";
import { makeCertificate, serve, Served, servedQueue } from "../../support/server.ts";
import { WireClient } from "../../support/wire_client.ts";

function tokenFile(token: string): string {
  const file = join(tempDirectory(), "token");
  writeFileSync(file, token);
  return file;
}

test("refusals are logged without the token, and a flood of them is cut short", async () => {
  const server = await serve([tempStore(), "--token-file", tokenFile("sesame")]);
  await server.ask("GET t");
  for (let round = 0; round < 14; round++) await server.ask("AUTH guess", "GET t");
  assert.equal(JSON.parse((await server.ask("AUTH sesame", "METRICS"))[1]!).auth_failures, 14);
  const { stderr } = await server.kill("SIGTERM");
  assert.deepEqual(stderr.replace(/:\d+/g, "").trim().split("\n"), [
    "walctl: refused 127.0.0.1: authentication required; send AUTH token first",
    ...Array(9).fill("walctl: refused 127.0.0.1: invalid token"),
    "walctl: left out 5 more lines about refused clients in the last minute",
  ]);
});

test("METRICS has counts and each topic's lag, and a failing verb is logged once", async () => {
  const { store, server } = await servedQueue();
  succeed(["append", store, "--topic", "__proto__"], { input: Buffer.of(0xff) });
  await server.ask("GET t", "GET absent", "GET __proto__", "METRICS", "GET __proto__", "GET t");
  const { entries_put, entries_taken, requests_failed, topics, lag } = await server.askJson(
    "METRICS",
  );
  assert.deepEqual([entries_put, entries_taken, requests_failed, topics], [3, 2, 2, 2]);
  assert.deepEqual(Object.entries(lag), [["__proto__", 1], ["t", 1]]);
  const { stderr } = await server.kill("SIGTERM");
  assert.match(stderr, /^walctl: GET failed: .* is not UTF-8.*\nwalctl: GET works again\n$/);
});

test("METRICS fits a reply however many topics there are", async () => {
  const server = await serve([tempStore()]);
  const names = Array.from({ length: 300 }, (_, index) => String(index).padEnd(255, "x"));
  await Promise.all(names.map((name) => server.ask(`REGISTER ${name}`)));
  const { topics, lag } = await server.askJson("METRICS");
  assert.equal(topics, 300);
  assert.ok(Object.keys(lag).length > 100);
});

needing("openssl")("SIGHUP reads the token and certificate again, also under nohup", async () => {
  const [token, live, next] = [tokenFile("old"), makeCertificate(), makeCertificate()];
  const flags = ["--token-file", token, "--tls-cert", live.cert, "--tls-key", live.key];
  const args = [WALCTL, "serve", tempStore(), "--addr", "0", ...flags];
  const server = await new Served("nohup", args).ready();
  const earlier = await WireClient.connect(server.port, readFileSync(live.cert, "utf8"));
  await earlier.ask("AUTH old");
  const codeWith = (word: string, ca: string) =>
    walctl([
      "client",
      "--addr",
      server.address,
      "--token-file",
      tokenFile(word),
      "--tls-ca",
      ca,
      "topics",
    ]).code;
  const firstCert = tokenFile(readFileSync(live.cert, "utf8"));

  writeFileSync(token, "new");
  copyFileSync(next.cert, live.cert);
  server.signal("SIGHUP");
  await server.waitForOutput(
    /stay as they were: .* not a certificate and its private key/,
    "stderr",
  );
  assert.equal(codeWith("old", firstCert), 0);

  copyFileSync(next.key, live.key);
  server.signal("SIGHUP");
  await server.waitForOutput(`SIGHUP: read ${token}`, "stderr");
  const codes = [
    codeWith("new", next.cert),
    codeWith("old", next.cert),
    codeWith("new", firstCert),
  ];
  assert.deepEqual(codes, [0, 5, 6]);
  assert.equal(await earlier.ask("REGISTER t"), "OK");
  earlier.close();

  rmSync(token);
  server.signal("SIGHUP");
  await server.waitForOutput(/stay as they were: .*token/, "stderr");
  assert.equal(codeWith("new", next.cert), 0);
});

test("a token that came through a pipe is kept at SIGHUP", async () => {
  const script = `exec walctl serve ${tempStore()} --addr 0 --token-file <(echo sesame)`;
  const server = await new Served("bash", ["-c", script]).ready();
  server.signal("SIGHUP");
  await server.waitForOutput("no token or certificate to read again", "stderr");
  assert.deepEqual(await server.ask("AUTH sesame", "AUTH other"), ["OK", "ERR invalid token"]);
});

terminalTest("a server stops when its terminal is closed", async () => {
  const terminal = new Terminal();
  const gate = join(tempDirectory(), "gate");
  const closer = `until [ -e ${gate} ]; do sleep 0.1; done; tmux kill-server`;
  terminal.enter(`(${closer}) & walctl serve ${tempStore()} --addr 0`);
  const port = Number(/listening on .*:(\d+)/.exec(await terminal.waitFor("listening on"))![1]);
  const client = await WireClient.connect(port);
  assert.equal(await client.ask("REGISTER t"), "OK");
  writeFileSync(gate, "");
  assert.equal(await client.reply(), undefined);
});

test("GET passes over a delayed entry, and gives it when it is due, also after a kill", async () => {
  const store = tempStore();
  succeed(["append", store, "--topic", "t", "--delay", "1h", "much later"]);
  succeed(["append", store, "--topic", "t", "--delay", "1s", "soon"]);
  succeed(["append", store, "--topic", "t", "now"]);
  const first = await serve([store, "--commit-every", "100"]);
  const taken = await first.drain("t");
  await first.kill();
  const second = await serve([store]);
  await waitFor("the delayed entry", async () => taken.push(...await second.drain("t")) >= 2);
  assert.deepEqual(taken.sort(), ["now", "soon"]);
  assert.deepEqual(await second.ask("GET t"), ["EMPTY"]);
});
