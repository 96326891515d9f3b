// What every server must do, whatever it keeps its topics in. Each check uses topics of its own.

import assert from "node:assert/strict";
import { frame, WireClient } from "./wire_client.ts";

type Check = (client: WireClient, port: number) => Promise<void>;

async function converse(client: WireClient, ...turns: [string | Uint8Array, string][]) {
  for (const [request, reply] of turns) assert.equal(await client.ask(request), reply);
}

export const numbered = (count: number, prefix = "") =>
  Array.from({ length: count }, (_, index) => `${prefix}${index}`);

export const PROTOCOL_CHECKS: Record<string, Check> = {
  "what is PUT comes back from GET once, in order": (client) =>
    converse(
      client,
      ["REGISTER basic", "OK"],
      ["GET basic", "EMPTY"],
      ["PUT basic one", "OK"],
      ["PUT basic two", "OK"],
      ["GET basic", "OK one"],
      ["REGISTER basic", "OK"],
      ["GET basic", "OK two"],
      ["GET basic", "EMPTY"],
    ),

  "a payload keeps all but its trailing whitespace": (client) =>
    converse(
      client,
      ["REGISTER text\r\n", "OK"],
      ['PUT text  a  "b"\n\tc\0 é😀 \r\n', "OK"],
      ["GET text ", 'OK  a  "b"\n\tc\0 é😀'],
    ),

  "a bad request gets its error and the connection goes on": (client) =>
    converse(
      client,
      ["NONSENSE", "ERR unknown command"],
      ["put t x", "ERR unknown command"],
      [" METRICS", "ERR unknown command"],
      [" ", "ERR unknown command"],
      ["", "ERR invalid frame length"],
      [Buffer.from("PUT t \xff", "latin1"), "ERR invalid utf-8"],
      ["REGISTER", "ERR REGISTER requires a topic"],
      ["PUT", "ERR PUT requires a topic"],
      ["PUT  x", "ERR PUT requires a topic"],
      ["GET ", "ERR GET requires a topic"],
      ["STATE", "ERR STATE requires a topic"],
      ["PUT never", "ERR PUT requires a payload"],
      ["PUT never  \n", "ERR PUT requires a payload"],
      ["PUT never x", "ERR unknown topic never"],
      ["GET never", "ERR unknown topic never"],
      ["STATE never", "ERR unknown topic never"],
      [`REGISTER ${"é".repeat(128)}`, "ERR a topic may be at most 255 bytes of UTF-8"],
    ),

  "the longest frame is taken, and its reply fits a frame": async (client) => {
    const payload = "x".repeat(65536 - "PUT L ".length);
    await converse(client, ["REGISTER L", "OK"], [`PUT L ${payload}`, "OK"]);
    assert.equal(await client.ask("GET L"), `OK ${payload}`);
    assert.match((await client.ask(`GET ${"t".repeat(65532)}`))!, /^ERR unknown topic t+…$/);
  },

  "a longer frame is refused after the earlier replies, and closes": async (client) => {
    const requests = ["REGISTER long", "PUT long a", "x".repeat(65537), "PUT long b"];
    const replies = ["OK", "OK", "ERR invalid frame length", undefined];
    assert.deepEqual(await client.askAll(requests), replies);
  },

  "frames may arrive a byte at a time": async (client) => {
    for (const byte of Buffer.concat(["REGISTER slow", "PUT slow é 😀", "GET slow"].map(frame))) {
      client.socket.write(Buffer.of(byte));
      await new Promise((resolve) => setTimeout(resolve, 1));
    }
    assert.deepEqual(await client.replies(3), ["OK", "OK", "OK é 😀"]);
  },

  "a thousand frames at once are answered in order": async (client) => {
    const payloads = numbered(1000);
    const replies = await client.askAll([
      "REGISTER burst",
      ...payloads.map((payload) => `PUT burst ${payload}`),
      ...Array(1002).fill("GET burst"),
    ]);
    const taken = payloads.map((payload) => `OK ${payload}`);
    assert.deepEqual(replies, [...Array(1001).fill("OK"), ...taken, "EMPTY", "EMPTY"]);
  },

  "pipelined requests take effect in the order sent": async (client) => {
    const turns = numbered(20).flatMap((n) => [
      [`PUT mix${n} early`, `ERR unknown topic mix${n}`],
      [`REGISTER mix${n}`, "OK"],
      [`GET mix${n}`, "EMPTY"],
      [`PUT mix${n} a`, "OK"],
      ["PUT absent b", "ERR unknown topic absent"],
      [`PUT mix${n} c`, "OK"],
      ["?", "ERR unknown command"],
      [`GET mix${n}`, "OK a"],
      [`GET mix${n}`, "OK c"],
    ]);
    assert.deepEqual(await client.askAll(turns.map((t) => t[0])), turns.map((t) => t[1]));
  },

  "a client that closes its half still gets every reply": async (client) => {
    const puts = Array(300).fill(`PUT half ${"x".repeat(5000)}`);
    client.socket.end(Buffer.concat(["REGISTER half", ...puts].map(frame)));
    assert.deepEqual(await client.replies(302), [...Array(301).fill("OK"), undefined]);
  },

  "clients share one cursor a topic": async (client, port) => {
    await client.askAll(["REGISTER shared", ...numbered(600, "PUT shared ")]);
    const takers = await Promise.all(numbered(5).map(() => WireClient.connect(port)));
    const shares = await Promise.all(takers.map((taker) => taker.drain("shared")));
    for (const taker of takers) taker.close();
    assert.deepEqual(shares.flat().sort((a, b) => +a - +b), numbered(600));
  },

  "topics with any characters stay apart": async (client) => {
    const topics = [
      ..."a a.b a.* a.> * > . a%2Eb A é 日本 a\nb __proto__".split(" "),
      "!".repeat(255),
    ];
    await client.askAll(topics.map((topic) => `REGISTER ${topic}`));
    await client.askAll(topics.map((topic, index) => `PUT ${topic} ${index}`));
    for (const [index, topic] of topics.entries()) {
      assert.deepEqual(await client.askAll([`GET ${topic}`, `GET ${topic}`]), [
        `OK ${index}`,
        "EMPTY",
      ]);
    }
    assert.deepEqual(await client.askJson("TOPICS a."), {
      topics: ["a.*", "a.>", "a.b"],
      more: false,
    });
  },

  "STATE and METRICS are bare JSON with the fields of Walrus": async (client) => {
    const before = await client.askJson("METRICS");
    await client.askAll(["REGISTER counts", ...numbered(3, "PUT counts "), "GET counts"]);
    const state = await client.askJson("STATE counts");
    const metrics = await client.askJson("METRICS");
    const stateFields = "current_segment leader_node last_sealed_entry_offset sealed_segments " +
      "segment_leaders";
    for (const field of stateFields.split(" ")) assert.ok(field in state, field);
    for (const field of ["id", "state", "current_leader"]) assert.ok(metrics[field], field);
    assert.deepEqual([state.entries, state.lag], [3, 2]);
    assert.equal(state.leader_node, metrics.current_leader);
    assert.equal(metrics.last_log_index, before.last_log_index + 3);
    assert.equal(metrics.last_applied, metrics.last_log_index);
    assert.ok(metrics.commits > before.commits);
  },
};

export async function runCheck(check: Check, port: number): Promise<void> {
  const client = await WireClient.connect(port);
  try {
    await check(client, port);
  } finally {
    client.close();
  }
}
