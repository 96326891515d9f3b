import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync, statSync } from "node:fs";
import { type AddressInfo, createServer, type Socket } from "node:net";
import { join } from "node:path";
import {
  start,
  succeed,
  tempDirectory,
  tempStore,
  Terminal,
  terminalTest,
  test,
  walctl,
} from "../../support/cli.ts";
import { serve } from "../../support/server.ts";

/** Runs `work` with the address of a server that does this to each request. */
async function withFaultyServer(
  onRequest: (socket: Socket) => void,
  work: (address: string) => unknown,
) {
  const server = createServer((socket) => {
    socket.on("data", () => onRequest(socket)).on("error", () => {});
  }).listen(0, "127.0.0.1");
  await once(server, "listening");
  try {
    await work(`127.0.0.1:${(server.address() as AddressInfo).port}`);
  } finally {
    server.close();
  }
}

async function stoppedAddress(): Promise<string> {
  const server = await serve([tempStore()]);
  await server.stop();
  return server.address;
}

test("the one-off commands print their replies, and get exits 1 on EMPTY", async () => {
  const { address } = await serve([tempStore()]);
  const client = (...words: string[]) => succeed(["client", "--addr", address, ...words]);
  assert.equal(client("register", "t"), "OK\n");
  assert.equal(client("put", "t", " two  words\n\x1b[31m"), "OK\n");
  assert.equal(client("PUT", "t", "EMPTY", "--json"), '{"ok":true}\n');
  assert.equal(JSON.parse(client("state", "t")).lag, 2);
  assert.equal(client("get", "t"), " two  words\n\x1b[31m\n");
  assert.deepEqual(JSON.parse(client("get", "t", "--json")), { topic: "t", data: "EMPTY" });
  assert.equal(JSON.parse(client("metrics")).last_log_index, 2);
  assert.equal(client("topics"), "t\n");
  const { code, stdout, stderr } = walctl(["client", "--addr", address, "get", "t"]);
  assert.deepEqual({ code, stdout, stderr }, { code: 1, stdout: "", stderr: "" });
});

test("a request that cannot be carried out gets one sentence and its exit code", async () => {
  const { address } = await serve([tempStore()]);
  const failures: [string[], number, RegExp][] = [
    [["get", "absent"], 1, /unknown topic absent; register it first/],
    [["fetch", "t"], 2, /"fetch" is not a command/],
    [["put", "t"], 2, /write it as: put TOPIC DATA/],
    [["put", "t", " "], 2, /PUT requires a payload/],
    [["put", "two words", "x"], 2, /cannot name the topic "two words"/],
    [["put", "t", "x".repeat(65531)], 2, /a frame holds 65536/],
  ];
  for (const [words, expected, message] of failures) {
    const { code, stdout, stderr } = walctl(["client", "--addr", address, ...words]);
    assert.match(stderr, message);
    assert.deepEqual([code, stdout, stderr.split("\n").length], [expected, "", 2]);
  }
});

test("a failed connection names the address, and the next one is tried", async () => {
  const server = await serve([tempStore()]);
  const gone = await stoppedAddress();
  for (const words of [["metrics"], []]) {
    const { code, stderr } = walctl(["client", "--addr", gone, ...words]);
    assert.ok(stderr.includes(`cannot connect to ${gone} (connection refused)`), stderr);
    assert.equal(code, 6);
  }
  assert.equal(
    succeed(["client", "--addr", `${gone}, ${server.address}`, "register", "t"]),
    "OK\n",
  );
});

test("an unanswered request moves to the next server, unless it could take effect twice", async () => {
  const server = await serve([tempStore()]);
  await withFaultyServer((socket) => socket.destroy(), async (faulty) => {
    const run = (...words: string[]) =>
      start(["client", "--addr", `${faulty},${server.address}`, ...words]).exited;
    assert.equal((await run("register", "t")).code, 0);
    const { code, stderr } = await run("put", "t", "x");
    assert.match(stderr, /no reply from .* may or may not have been stored/);
    assert.equal(code, 6);
  });
  assert.deepEqual(await server.ask("GET t"), ["EMPTY"]);
});

test("a server that is silent, or speaks another protocol, is an error and not a hang", async () => {
  const faults: [(socket: Socket) => void, RegExp, string][] = [
    [() => {}, /timed out/, "200ms"],
    [(socket) => socket.end("HTTP/1.1 400 Bad Request\r\n\r\n"), /another protocol/, "60s"],
  ];
  for (const [onRequest, message, timeout] of faults) {
    await withFaultyServer(onRequest, async (address) => {
      const { code, stderr } = await start([
        "client",
        "--addr",
        address,
        "--timeout",
        timeout,
        "metrics",
      ]).exited;
      assert.match(stderr, message);
      assert.equal(code, 6);
    });
  }
});

test("from a pipe it runs a command a line, and stops at the first that fails", async () => {
  const server = await serve([tempStore()]);
  const run = (input: string | Buffer) => walctl(["client", "--addr", server.address], { input });
  const script = '# mail\nregister t\n\nput t "é\\nb"\nget t\nget t\nquit\nput t never';
  for (
    const input of [script, Buffer.from(`\ufeff${script.replaceAll("\n", "\r\n")}`, "utf16le")]
  ) {
    const { code, stdout } = run(input);
    assert.deepEqual([code, stdout], [0, "OK\nOK\né\nb\nEMPTY\n"]);
  }
  const { code, stderr } = run(Buffer.from("put t a\nput t \xe9\nput t c\n", "latin1"));
  assert.match(stderr, /^walctl: line 2: it is not UTF-8/);
  assert.equal(code, 2);
  assert.deepEqual(await server.drain("t"), ["a"]);
});

test("a session goes on at the next address when its server stops", async () => {
  const store = tempStore();
  const [first, second] = await Promise.all([serve([store]), serve([store])]);
  const session = start(["client", "--addr", `${first.address},${second.address}`]);
  session.write("register t\nput t a\n");
  await session.waitForOutput("OK\nOK\n");
  await first.stop();
  session.write("get t\n");
  assert.equal((await session.end()).stdout, "OK\nOK\na\n");
});

terminalTest(
  "the shell completes, quotes, recalls and survives mistakes in a real terminal",
  async () => {
    const server = await serve([tempStore()]);
    await server.ask("REGISTER mail", "REGISTER metals", "PUT metals \x1b[2Jgold");
    const history = join(tempDirectory(), "history");
    const terminal = new Terminal({ env: { WALCTL_HISTORY: history } });
    const session = terminal.run(`walctl client --addr ${server.address}`);
    await terminal.waitFor(`${server.address}>`);
    const complete = async (typed: string, shown: string | RegExp) => {
      terminal.type(typed);
      terminal.press("Tab");
      await terminal.waitFor(shown);
    };
    await complete("pu", "> put");
    await complete("ma", "> put mail");
    terminal.enter('"  two\\nlines"');
    await terminal.waitFor(/lines" *\nOK/);
    terminal.press("Up", "Enter");
    await terminal.waitFor(/OK[^]*OK/);
    await complete("get m", "> get m");
    terminal.press("Tab");
    await terminal.waitFor(/mail +metals/);
    terminal.enter("etals");
    await terminal.waitFor("\\x1b[2Jgold");
    terminal.enter("get metals");
    await terminal.waitFor("EMPTY");
    terminal.enter("get absent");
    await terminal.waitFor("unknown topic absent");
    terminal.enter("help");
    await terminal.waitFor("put TOPIC DATA");
    terminal.enter("state mail");
    await terminal.waitFor('"lag": 2');
    terminal.enter("exit");
    assert.equal((await session).code, 0);
    assert.deepEqual(await server.drain("mail"), ["  two\nlines", "  two\nlines"]);
    assert.match(readFileSync(history, "utf8"), /^put mail " {2}two\\nlines"\n/);
    assert.equal(statSync(history).mode & 0o777, 0o600);

    terminal.enter("clear");
    const next = terminal.run(`walctl client --addr ${server.address}`);
    await terminal.waitFor(/leave\. *\n[\d.:]+> *\n*$/);
    terminal.press("Up", "Up", "Enter");
    await terminal.waitFor('"lag": 0');
    terminal.press("C-c");
    assert.equal((await next).code, 0);
  },
);

terminalTest("quit, q, Ctrl+C and Ctrl+D leave the shell, and the terminal as it was", async () => {
  const { address } = await serve([tempStore()]);
  const terminal = new Terminal({ env: { WALCTL_HISTORY: "" } });
  for (const keys of [["quit", "Enter"], ["q", "Enter"], ["get", "C-c"], ["C-d"]]) {
    const session = terminal.run(
      `before=$(stty -g); walctl client --addr ${address} && [ "$(stty -g)" = "$before" ]`,
    );
    await terminal.waitFor(/leave\. *\n[\d.:]+> *\n*$/);
    terminal.press(...keys);
    assert.equal((await session).code, 0);
  }
});
