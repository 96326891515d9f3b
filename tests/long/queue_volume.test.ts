import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { test } from "node:test";
import { Running, waitFor, WALCTL } from "../support/cli.ts";
import { bytesOf, queueStore } from "../support/queue_stores.ts";

const TOTAL_BYTES = 2e9;
const LINE = `${"job ".repeat(245)}\n`;
const LINES_A_WRITE = 4000;
/** No limit can bound a store whose consumer falls behind for ever, so the producer waits. */
const MAX_AHEAD_BYTES = 32 * 2 ** 20;
const FASTER_CIPHER = ["--cipher", "xaes-256-gcm"];
const BOUND_BYTES = 200 * 2 ** 20;

for (
  const [kind, setting] of [
    ["plain", ["--drop-consumed"]],
    ["plain", ["--max-size", "100MiB"]],
    ["encrypted", ["--drop-consumed"]],
    ["encrypted", ["--max-size", "100MiB"]],
  ]
) {
  test(
    `2 GB pass through a bounded store: ${kind}, ${setting.join(" ")}`,
    { timeout: 600_000 },
    async () => {
      const store = queueStore(kind, ...setting, ...kind === "plain" ? [] : FASTER_CIPHER);
      store.run("consume", "w");
      const producer = store.start("append");
      const consumer = new Running(WALCTL, ["consume", store.path, "w", "-f"], store);
      const [sent, received] = [createHash("sha1"), createHash("sha1")];
      let [sentBytes, receivedBytes, mostBytes] = [0, 0, 0];
      consumer.child.stdout.removeAllListeners("data").on("data", (chunk) => {
        received.update(chunk);
        receivedBytes += chunk.length;
      });
      const isAhead = (bytes) => {
        assert.equal(consumer.child.exitCode, null, consumer.stderr);
        return sentBytes - receivedBytes > bytes;
      };
      while (sentBytes < TOTAL_BYTES) {
        const chunk = Buffer.from(`${sentBytes}\n${LINE.repeat(LINES_A_WRITE)}`);
        sent.update(chunk);
        sentBytes += chunk.length;
        await new Promise((written) => producer.child.stdin.write(chunk, written));
        await waitFor("the consumer", () => !isAhead(MAX_AHEAD_BYTES));
        mostBytes = Math.max(mostBytes, bytesOf(store.path));
      }
      assert.equal((await producer.end()).code, 0);
      await waitFor("the last entry", () => !isAhead(0));
      await consumer.kill("SIGTERM");
      console.log(`peak: ${Math.round(mostBytes / 2 ** 20)} MiB on disk`);
      assert.equal(received.digest("hex"), sent.digest("hex"));
      assert.ok(mostBytes < BOUND_BYTES, `the store reached ${mostBytes} bytes`);
      store.run("verify");
    },
  );
}
