import assert from "node:assert/strict";
import { parseAddress } from "../../../src/source/remote/address.ts";
import { Fetcher } from "../../../src/source/remote/fetcher.ts";
import { HttpFile } from "../../../src/source/remote/http_file.ts";
import { settleOptions } from "../../../src/source/remote/options.ts";
import { SeededRandom } from "../../../src/io/memory/seeded_random.ts";
import { test } from "../../support/cli.ts";
import { type Exchange, withServer } from "./servers.ts";

const CONTENT = Buffer.alloc(300_000);
new SeededRandom(1).fill(CONTENT);
const OFFSETS = [1000, 100_000, 250_000, 50, 299_990, 400_000];

async function read(file: HttpFile, offset: number, length: number) {
  const halves = [Buffer.alloc(length >> 1), Buffer.alloc(length - (length >> 1))];
  const count = await file.read(offset, halves);
  return Buffer.concat(halves).subarray(0, count);
}

/** Reads all over the file, and gives the number of requests that took. */
function readsRightly(handle: (exchange: Exchange) => unknown, timeoutMs = 60_000) {
  return withServer(handle, async (url, seen) => {
    const file = new HttpFile(parseAddress(`${url}/f`), timeoutMs);
    for (const offset of OFFSETS) {
      assert.ok(
        (await read(file, offset, 60_001)).equals(CONTENT.subarray(offset, offset + 60_001)),
      );
    }
    assert.equal(await file.size(), CONTENT.length);
    file.release();
    return seen.length;
  });
}

function failsWith(handle: (exchange: Exchange) => unknown, expected: object, timeoutMs = 60_000) {
  return withServer(handle, async (url, seen) => {
    const file = new HttpFile(parseAddress(`${url}/f`), timeoutMs);
    const reads = async () => {
      for (const offset of OFFSETS) await read(file, offset, 1000);
    };
    await assert.rejects(reads(), { kind: "system", file: `${url}/f`, ...expected });
    return seen.length;
  });
}

test("a good server is asked once for each range within the file", async () => {
  assert.equal(await readsRightly(({ send }) => send(CONTENT)), 5);
});

test("a server that ignores Range is read on from one reply, until a read goes back", async () => {
  const sized = ({ response }: Exchange) =>
    response.writeHead(200, { "content-length": CONTENT.length }).end(CONTENT);
  const chunked = ({ response }: Exchange) => response.write(CONTENT, () => response.end());
  assert.equal(await readsRightly(sized), 2);
  assert.equal(await readsRightly(chunked), 2);
});

test("replies that are shorter, longer or earlier than asked for are made good", async () => {
  await readsRightly(({ send, start }) => send(CONTENT, {}, start, start + 7000));
  await readsRightly(({ send, start }) => send(CONTENT, {}, start, Infinity));
  await readsRightly(({ send, start, end }) => send(CONTENT, {}, start - start % 4096, end));
});

test("a connection that breaks in the body is taken up where it broke", async () => {
  await readsRightly(({ response, send, start, end, count }) => {
    if (count % 2 === 1 || end - start < 20_000) return send(CONTENT);
    const range = `bytes ${start}-${end - 1}/${CONTENT.length}`;
    response.writeHead(206, { "content-range": range, "content-length": end - start });
    response.write(CONTENT.subarray(start, start + 10_000), () => response.destroy());
  });
});

test("5xx, 429 and silence are tried again", async () => {
  const statuses = [503, 0, 429, 0, 500];
  await readsRightly(({ response, send, count }) =>
    statuses[count] ? response.writeHead(statuses[count]).end("busy") : send(CONTENT)
  );
  await readsRightly(({ send, count }) => count === 1 || send(CONTENT), 300);
});

test("a server that never comes right is given up on", async () => {
  const stalls = ({ response }: Exchange) => response.writeHead(200).flushHeaders();
  const counts = await Promise.all([
    failsWith(({ response }) => response.writeHead(502).end(), { message: /502 \(tried 5 times/ }),
    failsWith(({ send, start, end }) => send(CONTENT, {}, start + 1, end), { code: "EPROTO" }),
    failsWith(() => {}, { code: "ETIMEDOUT" }, 50),
    failsWith(stalls, { code: "ETIMEDOUT" }, 50),
    failsWith(({ response }) => response.destroy(), { code: "ECONNRESET" }),
  ]);
  assert.deepEqual(counts.slice(0, 2), [5, 5]);
});

test("404 and 403 are not tried again", async () => {
  for (const [status, code] of [[404, "ENOENT"], [403, "EACCES"]] as const) {
    assert.equal(await failsWith(({ response }) => response.writeHead(status).end(), { code }), 1);
  }
});

test("a file whose ETag or size changes is never read as a mixture", async () => {
  const stale = { code: "ESTALE" };
  await failsWith(({ send, count }) => send(CONTENT, { etag: `"${count >> 1}"` }), stale);
  await failsWith(({ send, count }) => send(CONTENT.subarray(0, 290_000 + count)), stale);
  await readsRightly(({ send, count }) => send(CONTENT, { etag: count % 2 ? 'W/"a"' : '"a"' }));
});

test("credentials go to the server, but not to another that it redirects to", async () => {
  await withServer(({ send }) => send(CONTENT), async (other, seenByOther) => {
    const redirect = ({ response }: Exchange) => response.writeHead(302, { location: other }).end();
    await withServer(redirect, async (url, seen) => {
      const address = parseAddress(`${url.replace("//", "//me:p%40ss@")}/f?sig=a%2Fb#part`);
      assert.deepEqual(await read(new HttpFile(address, 60_000), 5, 5), CONTENT.subarray(5, 10));
      assert.equal(address.shown, `${url}/f`);
      assert.equal(seen[0].url, "/f?sig=a%2Fb");
      assert.equal(seen[0].headers.authorization, `Basic ${btoa("me:p@ss")}`);
      assert.equal(seenByOther[0].headers.authorization, undefined);
    });
  });
});

test("a URL that cannot be parsed, or would be misread, is not shown", () => {
  for (
    const url of ["http://me:se/cret@h/", "http://me:12/secret@h/", "https://me:secret@", "http://"]
  ) {
    assert.throws(() => parseAddress(url), (error: Error) => !/cret/.test(error.message));
  }
});

test("a seek takes small blocks, and a scan full ones that are fetched ahead", async () => {
  const large = Buffer.concat(Array(40).fill(CONTENT));
  const sizes: number[] = [];
  const handle = ({ send, start, end }: Exchange) => [sizes.push(end - start), send(large)];
  await withServer(handle, async (url) => {
    const fetcher = new Fetcher(parseAddress(url), settleOptions({ blockSize: 1 << 20 }));
    assert.equal(await fetcher.open(`${url}/f`), large.length);
    await fetcher.read(`${url}/f`, 9_000_000, 100);
    assert.deepEqual(sizes, [65536, 65536]);
    for (let at = 0; at < large.length; at += 500_000) {
      assert.ok(
        (await fetcher.read(`${url}/f`, at, 500_000)).equals(large.subarray(at, at + 500_000)),
      );
    }
    const whole = sizes.filter((size) => size % (1 << 20) === 0);
    assert.equal(whole.reduce((sum, size) => sum + size), 9 << 20);
    assert.ok(sizes.reduce((sum, size) => sum + size) < 1.15 * large.length);
  });
});

test("options that cannot work are refused", () => {
  assert.equal(settleOptions({}).blockSize, 8 << 20);
  assert.equal(settleOptions({ cacheSize: 1 << 20 }).blockSize, 1 << 18);
  for (
    const options of [{ blockSize: 1 }, { blockSize: 8192, cacheSize: 8192 }, { timeoutMs: 0 }]
  ) {
    assert.throws(() => settleOptions(options), { kind: "invalid" });
  }
});
