// Real nats-server processes on loopback.

import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { type JetStreamManager, jetstreamManager } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";
import { needing, Running, runProgram, tempDirectory } from "./cli.ts";
import { freePorts } from "./free_ports.ts";

export const natsTest = needing("nats-server");

/** The version of the nats-server that the tests run. */
export function natsVersion(): string {
  return /v(\S+)/.exec(runProgram("nats-server", ["-v"]).stdout.split(":")[1])![1];
}

/** It is killed after the test that started it. */
export class NatsCluster {
  readonly names: string[];
  readonly ports: number[];
  readonly #directory = tempDirectory();
  readonly #routePorts: number[];
  readonly #flags: string[];
  readonly #running = new Map<string, Running>();

  /** One node runs on its own, outside any cluster. */
  static async start(nodes: number, flags: string[] = []): Promise<NatsCluster> {
    for (let attempt = 1;; attempt++) {
      const cluster = new NatsCluster(await freePorts(2 * nodes), flags);
      await Promise.all(cluster.names.map((name) => cluster.restart(name)));
      if (nodes === 1 || await cluster.#usesEveryNode() || attempt === 3) return cluster;
      for (const name of cluster.names) await cluster.kill(name);
    }
  }

  /** Nodes that start together now and then elect a leader that never counts one of them. */
  async #usesEveryNode(): Promise<boolean> {
    for (const end = Date.now() + 15_000; Date.now() < end; await sleep(200)) {
      const placed = await this.manage(async ({ streams }) => {
        await streams.add({ name: "PROBE", num_replicas: this.names.length });
        return await streams.delete("PROBE");
      }).catch(() => false);
      if (placed) return true;
    }
    return false;
  }

  private constructor(ports: number[], flags: string[]) {
    this.#routePorts = ports.splice(ports.length / 2);
    this.ports = ports;
    this.names = ports.map((_, index) => `n${index + 1}`);
    this.#flags = flags;
  }

  get urls(): string[] {
    return this.ports.map((port) => `nats://127.0.0.1:${port}`);
  }

  /** Resolves when the node accepts clients. */
  async restart(name: string): Promise<void> {
    const index = this.names.indexOf(name);
    const routes = this.#routePorts.map((port) => `nats://127.0.0.1:${port}`);
    const node = new Running("nats-server", [
      ...["-js", "-sd", join(this.#directory, name), "-n", name],
      ...["-a", "127.0.0.1", "-p", String(this.ports[index])],
      ...routes.length > 1
        ? ["--cluster_name", "test", "--cluster", routes[index], "--routes", routes.join()]
        : [],
      ...this.#flags,
    ]);
    this.#running.set(name, node);
    await node.waitForOutput("Server is ready", "stderr");
  }

  signal(name: string, signal: NodeJS.Signals): void {
    this.#running.get(name)!.signal(signal);
  }

  /** Runs `work` as an operator would, on a connection of its own. */
  async manage<T>(work: (manager: JetStreamManager) => Promise<T>): Promise<T> {
    const connection = await connect({ servers: this.urls });
    try {
      return await work(await jetstreamManager(connection));
    } finally {
      await connection.close();
    }
  }

  /** Asks the entry stream's leader to hand over to another node. */
  async stepDown(): Promise<void> {
    const connection = await connect({ servers: this.urls });
    // There is no answer during an election, and then the caller asks again.
    await connection.request("$JS.API.STREAM.LEADER.STEPDOWN.WALCTL").catch(() => {});
    await connection.close();
  }

  /** The data of the entry stream's messages, in order. */
  entries(): Promise<string[]> {
    return this.manage(async ({ streams }) => {
      const { state } = await streams.info("WALCTL");
      const found = [];
      for (let seq = state.first_seq; found.length < state.messages; seq++) {
        const message = await streams.getMessage("WALCTL", { seq });
        if (message) found.push(message.string());
      }
      return found;
    });
  }

  async kill(name: string, signal: NodeJS.Signals = "SIGKILL"): Promise<void> {
    await this.#running.get(name)!.kill(signal);
  }
}
