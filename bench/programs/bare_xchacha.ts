// The bare cipher on 64 KiB buffers: `bare_xchacha.ts seal|open BYTES` prints its milliseconds.
// It is warmed up first and does no I/O, so this is the best that the library can do.
import { xchacha20poly1305 } from "@noble/ciphers/chacha.js";

const BUFFER_BYTES = 64 * 1024;
const WARM_UP_BUFFERS = 200;

const [direction, totalBytes] = process.argv.slice(2);
const key = crypto.getRandomValues(new Uint8Array(32));
const nonce = crypto.getRandomValues(new Uint8Array(24));
const plain = crypto.getRandomValues(new Uint8Array(BUFFER_BYTES));
const sealed = xchacha20poly1305(key, nonce).encrypt(plain);
const expected = direction === "seal" ? sealed : plain;
const output = new Uint8Array(expected.length);

function run(buffers: number): void {
  for (let done = 0; done < buffers; done++) {
    if (direction === "seal") xchacha20poly1305(key, nonce).encrypt(plain, output);
    else xchacha20poly1305(key, nonce).decrypt(sealed, output);
  }
}

run(WARM_UP_BUFFERS);
const startMs = performance.now();
run(Math.ceil(Number(totalBytes) / BUFFER_BYTES));
const elapsedMs = performance.now() - startMs;
if (Buffer.compare(output, expected) !== 0) throw new Error("the cipher gave the wrong bytes");
console.log(elapsedMs.toFixed(3));
