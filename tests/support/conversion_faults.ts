// Power cuts, kills and failing calls in the middle of a conversion.
import assert from "node:assert/strict";
import type { Secret } from "../../src/crypto/encryption.ts";
import { isKind } from "../../src/errors.ts";
import type { DiskCall, MemoryDisk } from "../../src/io/memory/memory_disk.ts";
import { Store } from "../../src/mod.ts";
import { decrypt, encrypt, rekey } from "../../src/rewrite/convert.ts";
import {
  assertSound,
  contentOf,
  filesOf,
  KEY,
  markedFiles,
  markedStore,
  NEW_KEY,
  STORE,
} from "./marked_store.ts";

/** The quicker one: the steps are the same for both. */
const cipher = "xaes-256-gcm";
const CHANGES = /^(write|sync|truncate|rename|remove|makeDirectory|syncDirectory)$/;

interface Conversion {
  from?: Secret;
  to?: Secret;
  run(disk: MemoryDisk): Promise<unknown>;
}

export const CONVERSIONS: Record<string, Conversion> = {
  encrypt: { to: KEY, run: (disk) => encrypt(STORE, KEY, { disk, cipher }) },
  decrypt: { from: KEY, run: (disk) => decrypt(STORE, KEY, { disk }) },
  rekey: { from: KEY, to: NEW_KEY, run: (disk) => rekey(STORE, KEY, NEW_KEY, { disk }) },
  "rekey --reencrypt": {
    from: KEY,
    to: NEW_KEY,
    run: (disk) => rekey(STORE, KEY, NEW_KEY, { disk, reencrypt: true }),
  },
};

function atEachChange(disk: MemoryDisk, act: (step: number, call: DiskCall) => string | void) {
  let step = 0;
  disk.hook = (call) => {
    const fail = CHANGES.test(call.name) && act(step++, call);
    return fail ? { fail, afterBytes: (call.length ?? 0) >> 1 } : undefined;
  };
}

function quarantineOf(disk: MemoryDisk) {
  return [...filesOf(disk, `${STORE}/quarantine`)].map(([name, bytes]) => [name, bytes.length]);
}

/** Makes a store to convert, and the check of what a fault at some step has left of it. */
async function prepare({ from, to, run }: Conversion) {
  const start = await markedStore({ secret: from, cipher: from && cipher });
  const content = await contentOf(start, from);
  const end = start.clone();
  await run(end);
  const forms = new Set<Secret | undefined>();
  const check = async (disk: MemoryDisk, step: number) => {
    let secret = from;
    const found = await contentOf(disk, from).catch((error) => {
      if (!isKind(error, "key")) throw error;
      return contentOf(disk, secret = to);
    });
    assert.deepEqual(found, content, `step ${step}`);
    forms.add(secret);
    // Whoever comes next puts it right: any writer, or the same command again.
    const byWriter = step % 3 === 0;
    if (byWriter) {
      await using store = await Store.open(STORE, { disk, secret });
      await store.sync();
    } else await run(disk);
    const final = byWriter ? secret : to;
    assert.equal(disk.stat(`${STORE}/stage`), undefined, `step ${step}`);
    if (final) assert.deepEqual(markedFiles(disk), [], `step ${step}`);
    await assertSound(disk, final);
    assert.deepEqual(quarantineOf(disk), quarantineOf(final === to ? end : start), `step ${step}`);
  };
  return { start, check, forms };
}

/** Cuts the power before every step. `seed` decides what is left of the unsynced data. */
export async function cutPowerThroughout(conversion: Conversion, seed: number) {
  const { start, check, forms } = await prepare(conversion);
  const disk = start.clone();
  const crashed: MemoryDisk[] = [];
  atEachChange(disk, (step) => void crashed.push(disk.crash(1000 * seed + step)));
  await conversion.run(disk);
  for (const [step, image] of crashed.entries()) await check(image, seed + step);
  assert.equal(forms.size, 2);
  // Once it has returned, no power cut brings the old form back.
  const image = disk.crash(seed);
  await assertSound(image, conversion.to);
  if (conversion.to) assert.deepEqual(markedFiles(image), []);
}

/** Kills the process, or fails the call with an errno, at every `stride`th step. */
export async function failThroughout(conversion: Conversion, fault: string, stride: number) {
  const { start, check, forms } = await prepare(conversion);
  for (let fatal = 0, struck = true; struck; fatal += stride) {
    const disk = start.clone();
    struck = false;
    atEachChange(disk, (step) => step === fatal && (struck = true) ? fault : undefined);
    await conversion.run(disk.spawn()).catch((error) => assert.ok(struck, error));
    disk.hook = undefined;
    await check(disk, fatal);
  }
  assert.equal(forms.size, 2);
}
