// What a disk, a careless hand or a file copier may do to the files of a store.
import { PAGE_BYTES } from "../../../src/pages/page.ts";
import type { Dice } from "../dice.ts";
import { type Files, readTree } from "../files.ts";
import { STORE } from "../look.ts";
import type { Life, Moment } from "./life.ts";

const SECTOR_BYTES = 512;
export const SEGMENT = /(^|\/)wal\/.*\.wal$/;
export const CONTROL = /^control(\.copy)?$/;
const PAGE_FILE = /^pages\./;
/** The files that hold something. Locks, the quarantine and the like are left alone. */
const HARMED = /^(stage\/)?(wal\/|pages\.)|^(control(\.copy)?|head)$/;

export interface Scene {
  life: Life;
  dice: Dice;
  /** The store's files, to be changed. A buffer is replaced and never edited. */
  files: Files;
  /** For each diverged copy that files were taken from, when it was made. */
  origins: Moment[];
  /** Set by a harm that takes bytes from an earlier time. */
  isOlder?: boolean;
}

export interface Harm {
  weight: number;
  /** It leaves bytes that pass their checksums, so only a comparison with other files shows it. */
  looksSound?: boolean;
  apply(scene: Scene): void | Promise<void>;
}

function chooseName(dice: Dice, names: Iterable<string>): string | undefined {
  const weightOf = (name: string) => name === "pages.db" ? 6 : SEGMENT.test(name) ? 2 : 1;
  const choices = [...names].filter((name) => HARMED.test(name))
    .map((name) => ({ name, weight: weightOf(name) }));
  return choices.length > 0 ? dice.weighted(choices).name : undefined;
}

/** A harm to one file. `change` gets a copy of its bytes. */
function editing(change: (bytes: Buffer, scene: Scene, name: string) => Buffer | void) {
  return (scene: Scene): void => {
    const { dice, files } = scene;
    const name = chooseName(dice, [...files.keys()].filter((name) => files.get(name)!.length > 0))!;
    const bytes = Buffer.from(files.get(name)!);
    files.set(name, change(bytes, scene, name) ?? bytes);
  };
}

/** Most of some files is padding, so the start is chosen more often. */
function chooseOffset(dice: Dice, { length }: Buffer): number {
  return dice.below(dice.chance(0.3) ? Math.min(length, 600) : length);
}

function blockBytesOf(name: string): number {
  return name.includes("pages.") ? PAGE_BYTES : SECTOR_BYTES;
}

function chooseBlock(dice: Dice, name: string, bytes: Buffer): number {
  return dice.below(Math.ceil(bytes.length / blockBytesOf(name))) * blockBytesOf(name);
}

type Source = (scene: Scene) => Files | Promise<Files>;

const older: Source = (scene) => {
  scene.isOlder = true;
  return readTree(scene.dice.pick(scene.life.moments).disk, STORE);
};

const foreign: Source = async ({ life }) => readTree(await life.foreignDisk(), STORE);

const diverged: Source = async (scene) => {
  const { life, dice } = scene;
  const origin = dice.chance(0.3) ? life.remember() : dice.pick(life.moments);
  scene.origins.push(origin);
  return readTree((await life.diverge(origin)).disk, STORE);
};

function namesThatDiffer(ours: Files, theirs: Files): string[] {
  return [...theirs].filter(([name, bytes]) => !ours.get(name)?.equals(bytes)).map(([name]) =>
    name
  );
}

function takingOneFile(source: Source): Harm["apply"] {
  return async (scene) => {
    const theirs = await source(scene);
    const name = chooseName(scene.dice, namesThatDiffer(scene.files, theirs));
    if (name) scene.files.set(name, theirs.get(name)!);
  };
}

function takingAll(pattern: RegExp, source: Source): Harm["apply"] {
  return async (scene) => {
    for (const [name, bytes] of await source(scene)) {
      if (pattern.test(name)) scene.files.set(name, bytes);
    }
  };
}

/** Some neighbouring blocks of one file become what another version of that file has there. */
function takingBlocks(source: Source): Harm["apply"] {
  return async (scene) => {
    const { dice, files } = scene;
    const theirs = await source(scene);
    const name = chooseName(dice, namesThatDiffer(files, theirs).filter((name) => files.has(name)));
    if (!name) return;
    const [bytes, blockBytes] = [Buffer.from(files.get(name)!), blockBytesOf(name)];
    const other = Buffer.alloc(bytes.length);
    theirs.get(name)!.copy(other);
    const starts = [];
    for (let at = 0; at < bytes.length; at += blockBytes) {
      if (!bytes.subarray(at, at + blockBytes).equals(other.subarray(at, at + blockBytes))) {
        starts.push(at);
      }
    }
    if (starts.length === 0) return;
    const start = dice.pick(starts);
    other.copy(bytes, start, start, start + blockBytes * dice.pick([1, 1, 2, 4]));
    files.set(name, bytes);
  };
}

function misdirect(bytes: Buffer, { dice, files }: Scene, name: string): void {
  const from = dice.chance(0.7) ? name : chooseName(dice, files.keys())!;
  const source = files.get(from)!;
  const start = chooseBlock(dice, from, source);
  source.copy(bytes, chooseBlock(dice, name, bytes), start, start + blockBytesOf(name));
}

function swapNames({ dice, files }: Scene): void {
  const names = [...files.keys()].filter((name) => /^wal\/.*\.wal$/.test(name));
  if (names.length < 2) return;
  const [first] = names.splice(dice.below(names.length), 1);
  const second = dice.pick(names);
  const bytes = files.get(first)!;
  files.set(first, files.get(second)!).set(second, bytes);
}

export const HARMS: Record<string, Harm> = {
  "flipped bit": {
    weight: 2,
    apply: editing((bytes, { dice }) => {
      bytes[chooseOffset(dice, bytes)] ^= 1 << dice.below(8);
    }),
  },
  "garbled bytes": {
    weight: 3,
    apply: editing((bytes, { dice }) => {
      const start = chooseOffset(dice, bytes);
      dice.fill(bytes.subarray(start, start + dice.between(2, 40)));
    }),
  },
  "zeroed block": {
    weight: 3,
    apply: editing((bytes, { dice }, name) => {
      const start = chooseBlock(dice, name, bytes);
      bytes.subarray(start, start + blockBytesOf(name)).fill(0);
    }),
  },
  "cut file": {
    weight: 2,
    apply: editing((bytes, { dice }) => bytes.subarray(0, dice.below(bytes.length))),
  },
  "junk at the end": {
    weight: 1,
    apply: editing((bytes, { dice }) =>
      Buffer.concat([bytes, Buffer.alloc(dice.between(1, 5000), "J")])
    ),
  },
  "deleted file": {
    weight: 2,
    apply: ({ dice, files }) => void files.delete(chooseName(dice, files.keys())!),
  },
  "deleted control files": {
    weight: 1,
    apply: ({ files }) => ["control", "control.copy"].forEach((name) => files.delete(name)),
  },
  "misdirected write": { weight: 2, apply: editing(misdirect) },
  "swapped names": { weight: 1, apply: swapNames },
  "lost write": { weight: 4, looksSound: true, apply: takingBlocks(older) },
  "older file": { weight: 4, looksSound: true, apply: takingOneFile(older) },
  "older page files": { weight: 1, looksSound: true, apply: takingAll(PAGE_FILE, older) },
  "older control files": { weight: 0.5, looksSound: true, apply: takingAll(CONTROL, older) },
  "diverged file": { weight: 2, looksSound: true, apply: takingOneFile(diverged) },
  "diverged page files": { weight: 1, looksSound: true, apply: takingAll(PAGE_FILE, diverged) },
  "foreign file": { weight: 2, looksSound: true, apply: takingOneFile(foreign) },
  "foreign blocks": { weight: 1, looksSound: true, apply: takingBlocks(foreign) },
};
