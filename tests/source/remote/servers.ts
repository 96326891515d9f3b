// Servers on 127.0.0.1 for remote reads: one that can be told to misbehave, and a real nginx.
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { needing, Running, tempDirectory, waitFor } from "../../support/cli.ts";

export interface Exchange {
  request: IncomingMessage;
  response: ServerResponse;
  /** How many requests came before this one. */
  count: number;
  /** The range asked for, without its end. */
  start: number;
  end: number;
  /** Answers as a good server would. */
  send(content: Buffer, headers?: Record<string, string>, start?: number, end?: number): void;
}

export async function withServer<T>(
  handle: (exchange: Exchange) => unknown,
  work: (url: string, seen: IncomingMessage[]) => Promise<T>,
): Promise<T> {
  const seen: IncomingMessage[] = [];
  const server = createServer((request, response) => {
    const [start, last] = /(\d+)-(\d+)/.exec(request.headers.range!)!.slice(1).map(Number);
    const send = (content: Buffer, headers = {}, from = start, to = last + 1) => {
      const part = content.subarray(from, to);
      const range = part.length > 0 ? `${from}-${from + part.length - 1}` : "*";
      response.writeHead(part.length > 0 ? 206 : 416, {
        "content-range": `bytes ${range}/${content.length}`,
        "content-length": part.length,
        ...headers,
      }).end(part);
    };
    handle({ request, response, count: seen.push(request) - 1, start, end: last + 1, send });
  });
  await new Promise<void>((ready) => server.listen(0, "127.0.0.1", ready));
  try {
    return await work(`http://127.0.0.1:${(server.address() as AddressInfo).port}`, seen);
  } finally {
    server.closeAllConnections();
    server.close();
  }
}

export const nginxTest = needing("nginx");

function configuration(home: string, root: string, port: string, directives: string) {
  const scratch = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
  return `daemon off; master_process off; pid ${home}/pid; error_log stderr; events {}
    http {
      ${scratch.map((name) => `${name}_temp_path ${home};`).join(" ")}
      log_format sent '$bytes_sent $uri';
      access_log ${home}/sent sent;
      server { listen 127.0.0.1:${port}; root ${root}; ${directives} }
    }`;
}

/** Serves `root` until the test ends. `sentBytes` counts from the call before, headers and all. */
export async function startNginx(root: string, directives = "") {
  const home = tempDirectory();
  for (let attempt = 0;; attempt++) {
    const url = await withServer(() => {}, (free) => Promise.resolve(free));
    writeFileSync(`${home}/conf`, configuration(home, root, new URL(url).port, directives));
    const nginx = new Running("nginx", ["-p", home, "-e", "stderr", "-c", `${home}/conf`]);
    // It writes this file once it is listening.
    await waitFor("nginx", () => existsSync(`${home}/pid`) || nginx.child.exitCode !== null);
    if (nginx.child.exitCode !== null) {
      if (attempt === 3) throw new Error(nginx.stderr);
      continue;
    }
    let counted = 0;
    const sentBytes = async () => {
      const mark = `/mark-${counted}`;
      await (await fetch(url + mark)).arrayBuffer();
      const read = () => readFileSync(`${home}/sent`, "utf8").trim().split("\n");
      await waitFor("the access log", () => read().some((line) => line.endsWith(mark)));
      const lines = read().slice(counted);
      counted += lines.length;
      return lines.reduce((sum, line) => sum + parseInt(line), 0);
    };
    return { url, sentBytes };
  }
}
