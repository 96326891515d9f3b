// A store's settings: their defaults, their bounds and their spelling on the command line.
import { WalError } from "../../errors.ts";
import { KIB, MIB } from "../../limits.ts";
import {
  durationFrom,
  formatDuration,
  formatExactSize,
  parseCount,
  parseDuration,
  parseSize,
  sizeFrom,
} from "../../units.ts";

/** When appends are synced: every commit, never, or at whichever bound comes first. */
export type SyncSchedule = "always" | "never" | { intervalMs?: number; bytes?: number };

/** What a store remembers about how to run. Sizes are in bytes; 0 turns a limit off. */
export interface Settings {
  sync: SyncSchedule;
  segmentSize: number;
  compress: "none" | "zstd";
  /** How much log may follow a table change before a writer checkpoints by itself. */
  autoCheckpoint: number;
  cacheSize: number;
  maxSize: number;
  /**
   * What `maxSize` does to entries that a cursor still needs: it drops them, which is the default,
   * or it refuses appends, or it makes appends wait for room.
   */
  whenFull?: "drop" | "refuse" | "wait";
  maxAgeMs: number;
  maxSegments: number;
  dropConsumed: boolean;
  archive: boolean;
}

export const DEFAULT_SETTINGS: Readonly<Settings> = {
  sync: "always",
  segmentSize: 64 * MIB,
  compress: "none",
  autoCheckpoint: 4 * MIB,
  cacheSize: 32 * MIB,
  maxSize: 0,
  maxAgeMs: 0,
  maxSegments: 0,
  dropConsumed: false,
  archive: false,
};

interface Spelling<T> {
  /** What stands for the value in help. */
  operand: string;
  expected: string;
  accepts(value: unknown): boolean;
  parse(name: string, text: string): T;
  format(value: T): string;
}

/** One setting, as a program that shows or changes settings needs to know it. */
export interface SettingInfo {
  /** As people write it: `max-age`. */
  name: string;
  /** Its field in `Settings`: `maxAgeMs`. */
  key: keyof Settings;
  /** What stands for its value in help: `DURATION`. */
  operand: string;
  help: string;
  /** The default value, as `formatSetting` writes it. */
  byDefault: string;
}

type Setting = Spelling<Settings[keyof Settings]> & SettingInfo;

function isAtLeast(value: unknown, least: number): boolean {
  return Number.isSafeInteger(value) && (value as number) >= least;
}

function parseSchedule(name: string, text: string): SyncSchedule {
  if (text === "always" || text === "never") return text;
  const schedule: { intervalMs?: number; bytes?: number } = {};
  for (const part of text.split(",")) {
    const intervalMs = durationFrom(part);
    const [key, amount] = intervalMs === undefined
      ? ["bytes", sizeFrom(part)] as const
      : ["intervalMs", intervalMs] as const;
    if (!amount || schedule[key]) {
      const message = `${name} must be ${SCHEDULE.expected}, not ${JSON.stringify(text)}`;
      throw new WalError("invalid", message);
    }
    schedule[key] = amount;
  }
  return schedule;
}

const SCHEDULE: Spelling<SyncSchedule> = {
  operand: "SCHEDULE",
  expected: "always, never, a duration, a size, or both (200ms,1MiB)",
  accepts(value: unknown): boolean {
    if (value === "always" || value === "never") return true;
    const { intervalMs, bytes } = Object(value);
    const bounds = [intervalMs, bytes].filter((bound) => bound !== undefined);
    return bounds.length > 0 && bounds.every((bound) => isAtLeast(bound, 1));
  },
  parse: parseSchedule,
  format: (value) =>
    typeof value === "string" ? value : [
      value.intervalMs && formatDuration(value.intervalMs),
      value.bytes && formatExactSize(value.bytes),
    ].filter(Boolean).join(","),
};

function size(least: number): Spelling<number> {
  return {
    operand: "SIZE",
    expected: `a size of at least ${formatExactSize(least)}`,
    accepts: (value) => isAtLeast(value, least),
    parse: parseSize,
    format: formatExactSize,
  };
}

function limit(
  operand: string,
  parse: (name: string, text: string) => number,
  format: (value: number) => string,
): Spelling<number> {
  return {
    operand,
    expected: "a whole number, 0 or more",
    accepts: (value) => isAtLeast(value, 0),
    parse: (name, text) => /^(off|none|never)$/i.test(text) ? 0 : parse(name, text),
    format: (value) => value === 0 ? "off" : format(value),
  };
}

const SWITCH: Spelling<boolean> = {
  operand: "on|off",
  expected: "true or false",
  accepts: (value) => typeof value === "boolean",
  parse(name: string, text: string): boolean {
    if (/^(on|true|yes|1)$/i.test(text)) return true;
    if (/^(off|false|no|0)$/i.test(text)) return false;
    throw new WalError("invalid", `${name} must be on or off, not ${JSON.stringify(text)}`);
  },
  format: (value) => value ? "on" : "off",
};

const COMPRESSION: Spelling<Settings["compress"]> = {
  operand: "zstd|none",
  expected: "zstd or none",
  accepts: (value) => value === "zstd" || value === "none",
  parse: (_name, text) => (text === "off" ? "none" : text) as Settings["compress"],
  format: String,
};

const WHEN_FULL: Spelling<Settings["whenFull"]> = {
  operand: "drop|refuse|wait",
  expected: "drop, refuse or wait",
  accepts: (value) => [undefined, "drop", "refuse", "wait"].includes(value as string),
  parse: (_name, text) => text as Settings["whenFull"],
  format: (value) => value ?? "drop",
};

function setting<K extends keyof Settings>(
  name: string,
  key: K,
  spelling: Spelling<Settings[K]>,
  help: string,
): Setting {
  return { ...spelling, name, key, help, byDefault: spelling.format(DEFAULT_SETTINGS[key]) };
}

const SIZE_LIMIT = limit("SIZE", parseSize, formatExactSize);

export const SETTINGS: readonly Setting[] = [
  setting("sync", "sync", SCHEDULE, `when appends are synced: ${SCHEDULE.expected}`),
  setting("segment-size", "segmentSize", size(KIB), "start a new segment at this size"),
  setting("compress", "compress", COMPRESSION, "compress new frames"),
  setting(
    "auto-checkpoint",
    "autoCheckpoint",
    SIZE_LIMIT,
    "checkpoint when this much log follows a table change",
  ),
  setting("cache-size", "cacheSize", size(16 * KIB), "memory for cached pages"),
  setting("max-size", "maxSize", SIZE_LIMIT, "remove the oldest segments past this total size"),
  setting(
    "when-full",
    "whenFull",
    WHEN_FULL,
    "what max-size does when a cursor still needs the entries",
  ),
  setting(
    "max-age",
    "maxAgeMs",
    limit("DURATION", parseDuration, formatDuration),
    "remove segments that were last written this long ago",
  ),
  setting(
    "max-segments",
    "maxSegments",
    limit("N", parseCount, String),
    "remove the oldest segments past this count",
  ),
  setting("drop-consumed", "dropConsumed", SWITCH, "remove segments that every cursor has passed"),
  setting("archive", "archive", SWITCH, "keep each segment until it has been archived"),
];

function settingNamed(name: string): Setting {
  const setting = SETTINGS.find((candidate) => candidate.name === name);
  if (setting) return setting;
  const names = SETTINGS.map((known) => known.name).join(", ");
  throw new WalError("invalid", `there is no setting ${JSON.stringify(name)}; there are ${names}`);
}

/** Every setting that a store has. */
export function listSettings(): SettingInfo[] {
  return SETTINGS.map(({ name, key, operand, help, byDefault }) => {
    return { name, key, operand, help, byDefault };
  });
}

/**
 * Reads a setting as `walctl config` does. An error calls the text `what`.
 *
 * ```ts
 * import { formatSetting, parseSetting, Store } from "walctl";
 *
 * await using store = await Store.open("orders");
 * await store.configure(parseSetting("max-age", "30d"));
 * console.log(formatSetting("max-age", store.settings)); // 30d
 * ```
 */
export function parseSetting(name: string, text: string, what: string = name): Partial<Settings> {
  const { key, parse } = settingNamed(name);
  const changes = { [key]: parse(what, text) };
  changeSettings(DEFAULT_SETTINGS, changes);
  return changes;
}

/** One of the settings as text, which `parseSetting` reads back. */
export function formatSetting(name: string, settings: Settings): string {
  const { key, format } = settingNamed(name);
  return format(settings[key]);
}

/** The size at which to start a new segment. Retention takes whole ones, so `max-size` bounds it. */
export function segmentLimit({ segmentSize, maxSize }: Settings): number {
  return maxSize > 0 ? Math.min(segmentSize, Math.max(Math.floor(maxSize / 4), KIB)) : segmentSize;
}

/** Whether `max-size` keeps the entries that a cursor still needs, and holds back appends instead. */
export function sparesNeeded({ maxSize, whenFull = "drop" }: Settings): boolean {
  return maxSize > 0 && whenFull !== "drop";
}

/** The first release would ignore `when-full` and drop entries, so it must refuse such a store. */
export function formatFor({ whenFull = "drop" }: Settings): { format?: 2 } {
  return whenFull === "drop" ? {} : { format: 2 };
}

/** `base` with `changes` applied. Throws if a name or a value is not allowed. */
export function changeSettings(base: Settings, changes: Partial<Settings>): Settings {
  const changed = { ...base };
  for (const [key, value] of Object.entries(changes)) {
    if (value === undefined) continue;
    const known = SETTINGS.find((candidate) => candidate.key === key);
    if (!known) throw new WalError("invalid", `there is no setting ${JSON.stringify(key)}`);
    if (!known.accepts(value)) {
      const message = `${known.name} must be ${known.expected}, not ${JSON.stringify(value)}`;
      throw new WalError("invalid", message);
    }
    Object.assign(changed, { [key]: value });
  }
  return changed;
}
