import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { PbfWriter } from "pbf";
import snappy from "snappyjs";
import { Running, tempDirectory, waitFor } from "../../support/cli.ts";
import { freePorts } from "../../support/free_ports.ts";
import { numbers, type System } from "./system.ts";

/** With few samples to a series, nothing reaches `chunks_head/`, where it would hide a loss. */
const SERIES = 50;
const PER_REQUEST = 25;
export const FIRST_TIME_MS = 1_766_000_000_000;

/** A remote write request. Item N is a sample with the value N. */
function requestFor(items: number[]): Uint8Array {
  const writer = new PbfWriter();
  const pair = ([name, value]: string[]) => {
    writer.writeStringField(1, name);
    writer.writeStringField(2, value);
  };
  for (const item of items) {
    writer.writeMessage(1, () => {
      writer.writeMessage(1, pair, ["__name__", "items"]);
      writer.writeMessage(1, pair, ["shard", String(item % SERIES)]);
      writer.writeMessage(2, () => {
        writer.writeDoubleField(1, item);
        writer.writeVarintField(2, FIRST_TIME_MS + item);
      }, null);
    }, null);
  }
  return snappy.compress(Uint8Array.from(writer.finish()));
}

async function startPrometheus(directory: string, flags: string[] = []) {
  const config = join(tempDirectory(), "empty.yml");
  writeFileSync(config, "");
  const address = `127.0.0.1:${(await freePorts(1))[0]}`;
  const server = new Running("prometheus", [
    `--config.file=${config}`,
    `--storage.tsdb.path=${directory}`,
    `--web.listen-address=${address}`,
    "--web.enable-remote-write-receiver",
    ...flags,
  ]);
  await waitFor(
    "Prometheus",
    () => server.child.exitCode !== null || server.stderr.includes("ready to receive"),
  );
  return server.child.exitCode === null
    ? { url: `http://${address}/api/v1`, kill: () => server.kill() }
    : undefined;
}

export function prometheusWith(...flags: string[]): System {
  return {
    name: "Prometheus",
    format: "prometheus",
    needs: ["prometheus"],
    items: 5500,
    directory: tempDirectory,
    async start(directory) {
      const { url, kill } = (await startPrometheus(directory, flags))!;
      const headers = { "Content-Type": "application/x-protobuf", "Content-Encoding": "snappy" };
      const write = async (first: number, last: number) => {
        for (; first <= last; first += PER_REQUEST) {
          const body = requestFor(numbers(first, Math.min(last, first + PER_REQUEST - 1)));
          const reply = await fetch(`${url}/write`, { method: "POST", headers, body });
          assert.equal(reply.status, 204, await reply.text());
        }
      };
      return { write, kill };
    },
    logFile: (directory) => join(directory, "wal/00000000"),
    async count(directory) {
      const server = await startPrometheus(directory);
      if (!server) return undefined;
      const query = `query=sum(count_over_time(items[1h]))&time=${FIRST_TIME_MS / 1000 + 600}`;
      const { data } = await (await fetch(`${server.url}/query?${query}`)).json();
      await server.kill();
      return Number(data.result[0]?.value[1] ?? 0);
    },
  };
}

export const prometheus = prometheusWith();
