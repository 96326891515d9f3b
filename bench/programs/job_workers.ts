// Finishes empty jobs with 8 workers, and prints how many milliseconds that took.
//
//     job_workers.ts walctl STORE COUNT
//     job_workers.ts beanstalkd PORT COUNT
import assert from "node:assert/strict";
import { once } from "node:events";
import { connect } from "node:net";
import { Store } from "../../src/mod.ts";

const WORKERS = 8;
const [system, place, countText] = process.argv.slice(2);
const count = Number(countText);

async function withWalctl(): Promise<number> {
  await using store = await Store.open(place);
  await store.appendBatch(Array.from({ length: count }, () => ""));
  const startMs = performance.now();
  const { entries } = await store.cursors.consume("worker", async () => {}, { jobs: WORKERS });
  assert.equal(entries, count);
  return performance.now() - startMs;
}

/** Each request has one short reply, which arrives in one piece. */
async function beanstalkClient(): Promise<(request: string) => Promise<string>> {
  const socket = connect({ host: "127.0.0.1", port: Number(place), noDelay: true });
  await once(socket, "connect");
  let answer: (reply: string) => void;
  socket.on("data", (reply) => answer(reply.toString()));
  return (request) => {
    socket.write(`${request}\r\n`);
    return new Promise((resolve) => answer = resolve);
  };
}

async function withBeanstalkd(): Promise<number> {
  const clients = await Promise.all(Array.from({ length: WORKERS }, beanstalkClient));
  for (let job = 0; job < count; job++) await clients[0]("put 0 0 60 0\r\n");
  let done = 0;
  const startMs = performance.now();
  await Promise.all(clients.map(async (ask) => {
    for (let id; (id = /^RESERVED (\d+)/.exec(await ask("reserve-with-timeout 0"))?.[1]);) {
      if (await ask(`delete ${id}`) === "DELETED\r\n") done++;
    }
  }));
  assert.equal(done, count);
  return performance.now() - startMs;
}

console.log(await (system === "walctl" ? withWalctl() : withBeanstalkd()));
process.exit(0);
