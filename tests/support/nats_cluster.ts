// Real nats-server processes on loopback.

import { type ChildProcess, spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";

const isInstalled = spawnSync("nats-server", ["-v"]).status === 0;
if (!isInstalled) console.warn("nats-server is not installed: the NATS tests are skipped");

/** Options for a test that needs nats-server. */
export const NEEDS_NATS = { skip: !isInstalled, timeout: 120_000 };

/** Ports that nothing listened on a moment ago. */
export async function freePorts(count: number): Promise<number[]> {
  const servers = Array.from({ length: count }, () => createServer().listen(0, "127.0.0.1"));
  await Promise.all(servers.map((server) => once(server, "listening")));
  const ports = servers.map((server) => (server.address() as AddressInfo).port);
  await Promise.all(servers.map((server) => once(server.close(), "close")));
  return ports;
}

export class NatsCluster {
  readonly names: string[];
  readonly ports: number[];
  readonly #directory = mkdtempSync(join(tmpdir(), "walctl-nats-"));
  readonly #routePorts: number[];
  readonly #flags: string[];
  readonly #running = new Map<string, ChildProcess>();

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
  restart(name: string): Promise<void> {
    const index = this.names.indexOf(name);
    const routes = this.#routePorts.map((port) => `nats://127.0.0.1:${port}`);
    const child = spawn("nats-server", [
      ...["-js", "-sd", join(this.#directory, name), "-n", name],
      ...["-a", "127.0.0.1", "-p", String(this.ports[index])],
      ...routes.length > 1
        ? ["--cluster_name", "test", "--cluster", routes[index], "--routes", routes.join()]
        : [],
      ...this.#flags,
    ], { stdio: ["ignore", "ignore", "pipe"] });
    this.#running.set(name, child);
    return new Promise((resolve, reject) => {
      let log = "";
      child.stderr.on("data", (chunk) => {
        log = (log + chunk).slice(-10_000);
        if (log.includes("Server is ready")) resolve();
      });
      child.on("exit", () => reject(new Error(`nats-server ended:\n${log}`)));
    });
  }

  async kill(name: string, signal: NodeJS.Signals = "SIGKILL"): Promise<void> {
    const child = this.#running.get(name);
    this.#running.delete(name);
    if (child?.kill(signal)) await once(child, "close");
  }

  async stop(): Promise<void> {
    await Promise.all(this.names.map((name) => this.kill(name)));
    rmSync(this.#directory, { recursive: true, force: true });
  }
}
