import { readdirSync } from "node:fs";
import { join } from "node:path";
import { Running, runProgram, tempDirectory, waitFor } from "../../support/cli.ts";
import { numbers, output, type System, valueOf } from "./system.ts";

/** Undefined if the server refuses to start. */
export async function startRedis(directory: string, ...options: string[]) {
  const socket = join(tempDirectory(), "socket");
  const server = new Running("redis-server", [
    ...["--port", "0", "--unixsocket", socket, "--dir", directory, "--save", ""],
    ...["--appendonly", "yes", "--aof-timestamp-enabled", "yes", ...options],
  ]);
  const isUp = () => runProgram("redis-cli", ["-s", socket, "ping"]).stdout === "PONG\n";
  await waitFor("Redis", () => server.child.exitCode !== null || isUp());
  if (server.child.exitCode !== null) return undefined;
  const run = (input: string) => output("redis-cli", ["-s", socket], { input });
  const write = (first: number, last: number) =>
    Promise.resolve(
      void run(
        numbers(first, last).map((number) => `SET key-${number} ${valueOf(number)}\n`).join(""),
      ),
    );
  return { socket, run, write, kill: () => server.kill() };
}

export const redis: System = {
  name: "Redis",
  format: "redis",
  needs: ["redis-server"],
  items: 1000,
  directory: tempDirectory,
  start: async (directory) => (await startRedis(directory))!,
  logFile(directory) {
    const folder = join(directory, "appendonlydir");
    return join(
      folder,
      readdirSync(folder).filter((name) => name.endsWith("incr.aof")).sort().at(-1)!,
    );
  },
  async count(directory) {
    const server = await startRedis(directory);
    const count = server && Number(server.run("DBSIZE\n"));
    await server?.kill();
    return count;
  },
};
