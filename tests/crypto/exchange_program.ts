// Adds this runtime's name to a store of each cipher, prints the names so far, and seals it anew.
import { CIPHERS } from "../../src/crypto/encryption.ts";
import { Store } from "../../src/mod.ts";
import { rekey } from "../../src/rewrite/convert.ts";

const runtime = process.versions.bun ? "bun" : "deno";
const secrets = [{ key: Buffer.alloc(32, 1) }, { passphrase: "päss phrase" }];

for (const [index, cipher] of CIPHERS.entries()) {
  const secret = secrets[index];
  const store = await Store.open(cipher, { secret, cipher, settings: { compress: "zstd" } });
  await store.append(runtime.padEnd(70_000));
  await store.table("t").put(String(store.count()), runtime);
  await store.checkpoint();
  const entries = [...store.entries()].map(({ data }) => data.toString().trim());
  console.log(`${entries} ${[...store.table("t").scan()].map(({ value }) => value)}`);
  await store.close();
  if ("key" in secret) await rekey(cipher, secret, secret, { reencrypt: true });
}
