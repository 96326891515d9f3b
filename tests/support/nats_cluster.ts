// Real nats-server processes on loopback.

import { join } from "node:path";
import { needing, Running, tempDirectory } from "./cli.ts";
import { freePorts } from "./free_ports.ts";

export const natsTest = needing("nats-server");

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
    const cluster = new NatsCluster(await freePorts(2 * nodes), flags);
    await Promise.all(cluster.names.map((name) => cluster.restart(name)));
    return cluster;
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

  async kill(name: string, signal: NodeJS.Signals = "SIGKILL"): Promise<void> {
    await this.#running.get(name)!.kill(signal);
  }
}
