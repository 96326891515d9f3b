import assert from "node:assert/strict";
import { readdirSync, statSync } from "node:fs";
import { shell, succeed, tempDirectory } from "../../support/cli.ts";
import { startNginx } from "./servers.ts";

/** Archives `lines` lines of 100 bytes, and checks what `replay URL --last 10` takes of them. */
export async function checkLastTen(lines: number, segmentSize: string) {
  const cwd = tempDirectory();
  const pad = "x".repeat(87);
  const made = shell(
    `walctl create store --segment-size ${segmentSize} --archive on --max-segments 1
    seq ${1e11 + 1} ${1e11 + lines} | sed 's/$/${pad}/' | walctl append store
    walctl rotate store
    walctl checkpoint store --archive-dir archive`,
    { cwd },
  );
  assert.equal(made.code, 0, made.stderr);
  const sizes = readdirSync(`${cwd}/archive`).map((name) =>
    statSync(`${cwd}/archive/${name}`).size
  );
  const total = sizes.reduce((sum, size) => sum + size);
  const { url, sentBytes } = await startNginx(cwd);
  const expected = Array.from({ length: 10 }, (_, n) => `${1e11 + lines - 9 + n}${pad}\n`).join("");
  assert.equal(succeed(["replay", `${url}/archive/`, "--last", "10"]), expected);
  const fetched = await sentBytes();
  assert.ok(total > 100 * lines && fetched < 0.03 * total, `fetched ${fetched} of ${total} bytes`);
  return { fetched, total };
}
