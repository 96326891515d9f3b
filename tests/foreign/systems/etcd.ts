import assert from "node:assert/strict";
import { join } from "node:path";
import { Running, tempDirectory, waitFor } from "../../support/cli.ts";
import { freePorts } from "../../support/free_ports.ts";
import { numbers, type System, valueOf } from "./system.ts";

export const base64 = (text: string) => Buffer.from(text).toString("base64");

/** One member by itself. Undefined if it refuses to start. */
export async function startEtcd(directory: string) {
  const [client, peer] = (await freePorts(2)).map((port) => `http://127.0.0.1:${port}`);
  const server = new Running("etcd", [
    ...["--data-dir", directory, "--heartbeat-interval=10", "--election-timeout=100"],
    ...[
      "--listen-client-urls",
      client,
      "--advertise-client-urls",
      client,
      "--listen-peer-urls",
      peer,
    ],
    ...["--initial-advertise-peer-urls", peer, "--initial-cluster", `default=${peer}`],
    // This keeps the keys out of its database, where they would hide a loss.
    "--backend-batch-interval=1h",
  ]);
  await waitFor(
    () => `etcd: ${server.stderr}`,
    () => server.child.exitCode !== null || /serving (insecure )?client/.test(server.stderr),
  );
  if (server.child.exitCode !== null) return undefined;
  const call = async (path: string, body: object) => {
    const reply = await fetch(`${client}/v3/${path}`, {
      method: "POST",
      body: JSON.stringify(body),
    });
    const text = await reply.text();
    assert.equal(reply.status, 200, text);
    return JSON.parse(text);
  };
  const write = async (first: number, last: number) => {
    for (const number of numbers(first, last)) {
      await call("kv/put", { key: base64(`key-${number}`), value: base64(valueOf(number)) });
    }
  };
  return { call, write, kill: () => server.kill() };
}

export const etcd: System = {
  name: "etcd",
  format: "etcd",
  needs: ["etcd"],
  items: 200,
  directory: tempDirectory,
  start: async (directory) => (await startEtcd(directory))!,
  logFile: (directory) => join(directory, "member/wal/0000000000000000-0000000000000000.wal"),
  async count(directory) {
    const server = await startEtcd(directory);
    const reply = await server?.call("kv/range", {
      key: base64("key-"),
      range_end: base64("key."),
      count_only: true,
    });
    await server?.kill();
    return reply && Number(reply.count ?? 0);
  },
};
