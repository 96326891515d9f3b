// The compiled `walctl serve` on a free port, and what its tests share.
import assert from "node:assert/strict";
import { join } from "node:path";
import {
  Running,
  type RunOptions,
  runProgram,
  succeed,
  tempDirectory,
  tempStore,
  waitFor,
  WALCTL,
} from "./cli.ts";
import { WireClient } from "./wire_client.ts";

export class Served extends Running {
  port = 0;

  get address(): string {
    return `127.0.0.1:${this.port}`;
  }

  /** Resolves once it listens. */
  async ready(): Promise<this> {
    await waitFor("the address", () => this.stdout.includes("\n") || this.child.exitCode !== null);
    const port = /^listening on .*:(\d+)\n$/.exec(this.stdout)?.[1];
    assert.ok(port, this.stdout + this.stderr);
    this.port = Number(port);
    return this;
  }

  /** The replies to requests sent at once, on a connection of their own. */
  async ask(...requests: string[]): Promise<(string | undefined)[]> {
    const client = await WireClient.connect(this.port);
    return await client.askAll(requests).finally(() => client.close());
  }

  async askJson(request: string) {
    return JSON.parse((await this.ask(request))[0]!);
  }

  /** GETs until the topic is empty. */
  async drain(topic: string): Promise<string[]> {
    const client = await WireClient.connect(this.port);
    return await client.drain(topic).finally(() => client.close());
  }

  /** Ends it as a supervisor would, and checks that it said only what is expected. */
  async stop(expected = /^$/): Promise<void> {
    const { code, stderr } = await this.kill("SIGTERM");
    assert.match(stderr, expected);
    assert.equal(code, 0);
  }
}

export function serve(args: string[], options?: RunOptions): Promise<Served> {
  const address = args.includes("--addr") ? [] : ["--addr", "127.0.0.1:0"];
  return new Served(WALCTL, ["serve", ...address, ...args], options).ready();
}

/** A served store, created with these flags, whose topic `t` holds a, b and c. */
export async function servedQueue(...flags: string[]) {
  const store = tempStore();
  succeed(["create", store, ...flags]);
  const server = await serve([store]);
  await server.ask("REGISTER t", "PUT t a", "PUT t b", "PUT t c");
  return { store, server };
}

/** Clients that PUT numbered entries, one at a time each, until they are stopped or cut off. */
export class Load {
  /** For each client, what got `OK`, in order. */
  readonly acknowledged: string[][];
  readonly errors: string[] = [];
  private readonly ended: Promise<unknown>;
  private isStopping = false;

  constructor(ports: number[], topic: string, prefix = "") {
    this.acknowledged = ports.map(() => []);
    this.ended = Promise.all(ports.map(async (port, index) => {
      const client = await WireClient.connect(port);
      for (let number = 0; !this.isStopping; number++) {
        const payload = `${prefix}${index}-${number}`;
        const reply = await client.ask(`PUT ${topic} ${payload}`);
        if (reply === undefined) break;
        if (reply === "OK") this.acknowledged[index].push(payload);
        else this.errors.push(reply);
      }
      client.close();
    }));
  }

  /** Resolves when every client has had this many more `OK`s. */
  progress(count: number): Promise<unknown> {
    const goals = this.acknowledged.map(({ length }) => length + count);
    const isMet = () => this.acknowledged.every(({ length }, index) => length >= goals[index]);
    return waitFor(() => `more OKs; errors: ${this.errors.slice(0, 3)}`, isMet);
  }

  async stop(): Promise<void> {
    this.isStopping = true;
    await this.ended;
  }

  /** Every payload that got `OK` is among `stored` once, and in its client's order. */
  assertKept(stored: string[]): void {
    assert.equal(new Set(stored).size, stored.length, "an entry is stored twice");
    for (const payloads of this.acknowledged) {
      const wanted = new Set(payloads);
      assert.deepEqual(stored.filter((payload) => wanted.has(payload)), payloads);
    }
  }
}

/** A new self-signed certificate for 127.0.0.1, and its key. */
export function makeCertificate(): { cert: string; key: string } {
  const directory = tempDirectory();
  const [cert, key] = [join(directory, "cert.pem"), join(directory, "key.pem")];
  const { code, stderr } = runProgram("openssl", [
    ..."req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2".split(" "),
    ...["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1,DNS:localhost"],
    ...["-out", cert, "-keyout", key],
  ]);
  assert.equal(code, 0, stderr);
  return { cert, key };
}
