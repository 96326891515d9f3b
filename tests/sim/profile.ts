// Each seed turns some features on and leaves others off. A mix of few operations gets deeper into
// each of them than a mix of all would.
import { type CipherName, CIPHERS } from "../../src/crypto/encryption.ts";
import { KIB, MIB } from "../../src/limits.ts";
import type { Settings, SyncSchedule } from "../../src/log/format/settings.ts";
import { type Dice, toBytes } from "./dice.ts";

/** The timer of a schedule runs on real time, so it is set to outlast any run. */
export const HOUR_MS = 3_600_000;

export const FEATURES = {
  tables: 0.5,
  cursors: 0.25,
  retention: 0.25,
  surgery: 0.3,
  conversions: 0.12,
  copies: 0.2,
  rot: 0.3,
  configure: 0.3,
  /** Other processes act between the calls of an operation. */
  overlap: 0.5,
  /** Entries and values that span frames. */
  long: 0.06,
  /** Segments that are long enough for an index. */
  bulk: 0.01,
  /** The store keeps its reserve of space, as it does on a real disk. */
  reserve: 0.05,
  /** Side stories of damage, repairs, backups and restores; see life/life.ts. */
  lives: 0.1,
  /** Files are deleted and replaced under running processes. */
  meddling: 0.12,
};

export type Feature = keyof typeof FEATURES;

export interface Profile extends Record<Feature, boolean> {
  settings: Partial<Settings>;
  key?: Uint8Array;
  cipher?: CipherName;
  firstLsn: number;
  steps: number;
  /** The share of operations in which calls fail. */
  faultShare: number;
  /** How many crashes are tried at each call that changes the disk, on average. */
  crashRate: number;
  /** The share of them that go on to a writer. */
  writtenShare: number;
}

export function chooseSchedule(dice: Dice): SyncSchedule {
  const bytes = dice.pick([300, 2000]);
  const intervalMs = HOUR_MS;
  if (dice.chance(0.45)) return "always";
  return dice.pick<SyncSchedule>(["never", "never", { bytes }, { intervalMs }, {
    bytes,
    intervalMs,
  }]);
}

export function chooseKey(dice: Dice): Uint8Array {
  return toBytes(dice.next().toString(16).padStart(32));
}

export function chooseSettings(dice: Dice, features: Record<Feature, boolean>): Partial<Settings> {
  const limit = features.retention ? dice.below(4) : -1;
  return {
    sync: chooseSchedule(dice),
    segmentSize: features.bulk ? 2 * MIB : dice.pick([1, 1, 2, 4, 4, 8, 16, 72]) * KIB,
    compress: dice.chance(0.15) ? "zstd" : "none",
    autoCheckpoint: dice.pick([0, KIB, 8 * KIB, MIB]),
    cacheSize: dice.pick([16, 16, 32, 256]) * KIB,
    maxSegments: limit === 0 ? dice.between(1, 4) : 0,
    maxSize: limit === 1 ? dice.between(2, 20) * KIB : 0,
    dropConsumed: limit === 2 && features.cursors,
  };
}

export function chooseProfile(dice: Dice, forced: readonly Feature[]): Profile {
  const features = Object.fromEntries(
    Object.entries(FEATURES).map(([name, share]) => [name, dice.chance(share)]),
  ) as Record<Feature, boolean>;
  for (const feature of forced) features[feature] = true;
  const archive = (features.copies || features.lives) && dice.chance(0.6);
  const encrypted = dice.chance(0.15);
  // Some small stores try many fates for the same unsynced sectors, and mostly just read them.
  const isSmall = !features.long && !features.bulk && !features.copies && !encrypted;
  const dense = isSmall && dice.chance(features.tables ? 0.2 : 0.7);
  return {
    ...features,
    settings: { ...chooseSettings(dice, features), archive },
    key: encrypted ? chooseKey(dice) : undefined,
    cipher: encrypted ? dice.pick(CIPHERS) : undefined,
    firstLsn: dice.pick([1, 1, 1, 1000, 2 ** 40]),
    steps: dice.between(10, 50),
    faultShare: dice.pick([0, 0.15, 0.3, 0.6]),
    crashRate: features.bulk ? 0.02 : features.long ? 0.1 : dense ? 6 : 0.4,
    writtenShare: dense ? 0.02 : 0.3,
  };
}
