// Small logs that the real systems wrote, so that the decoders are tested where those are absent.
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { gunzipSync } from "node:zlib";
import { findLog, stepsOf } from "../../src/foreign/detect.ts";
import { records } from "../../src/foreign/mod.ts";
import { ROOT, tempDirectory } from "../support/cli.ts";

export const FIXTURES = join(ROOT, "tests/fixtures/foreign");

/** What sentinel-wal's own encoder gives for seven changes to the collection "users". */
export const SENTINEL_RECORDS = [
  "0120743030303030303030303030303030303030303030303030303030303030303010757365727300000000000000000000001075310000000000000000000000000000fbd095ffbc3101077b2261223a317db7e1e793",
  "0120743030303030303030303030303030303030303030303030303030303030303110757365727300000000000000000000001075320000000000000000000000000000fbd095ffbc3101107b226e223a22c3a95c6ef09f9880227dcfe42c63",
  "0220743030303030303030303030303030303030303030303030303030303030303210757365727300000000000000000000001075310000000000000000000000000000fbd095ffbc3101077b2261223a327dd5fa5961",
  "0320743030303030303030303030303030303030303030303030303030303030303310757365727300000000000000000000001075320000000000000000000000000000fbd095ffbc31009f229c8a",
  "00207430303030303030303030303030303030303030303030303030303030303034107573657273000000000000000000000000fbd095ffbc3100a1adf631",
  "0120743030303030303030303030303030303030303030303030303030303030303510757365727300000000000000000000001075390000000000000000000000000000fbd095ffbc3101077b2261223a397d48012e9a",
  "04207430303030303030303030303030303030303030303030303030303030303036107573657273000000000000000000000000fbd095ffbc31004bf7fd5a",
].map((hex) => Buffer.from(hex, "hex"));

export function walyLine(id: number, text: string): string {
  return `${JSON.stringify({ id, timestamp: 1640995200 + id, data: [...Buffer.from(text)] })}\n`;
}

export function sentinelLine(id: number): string {
  const change = {
    collection: "users",
    data: `{"n":${id}}`,
    document_id: `u${id}`,
    entry_type: "Insert",
  };
  return `${
    JSON.stringify({ ...change, timestamp: 1700000000000 + id, transaction_id: `t${id}` })
  }\n`;
}

const thirty = Array.from({ length: 30 }, (_, index) => index);
const MADE_HERE: Record<string, [file: string, content: string | Buffer]> = {
  waly: ["events.log", thirty.map((id) => walyLine(id, `entry ${id}`)).join("")],
  sentinel: ["transactions.wal", Buffer.concat(SENTINEL_RECORDS)],
  sentinel_lines: ["transactions.wal", thirty.map(sentinelLine).join("")],
};

export function fixtureNames(): string[] {
  return [...readdirSync(FIXTURES).filter((name) => !name.includes(".")), ...Object.keys(MADE_HERE)]
    .sort();
}

/** Unpacks a fixture, and gives the path that names its log. */
export function unpack(name: string): string {
  const directory = tempDirectory();
  if (name in MADE_HERE) {
    const [file, content] = MADE_HERE[name];
    writeFileSync(join(directory, file), content);
    return name === "waly" ? join(directory, file) : directory;
  }
  for (const file of readdirSync(join(FIXTURES, name), { recursive: true }) as string[]) {
    if (!file.endsWith(".gz")) continue;
    const path = join(directory, file.slice(0, -3));
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, gunzipSync(readFileSync(join(FIXTURES, name, file))));
  }
  return directory;
}

/** The files that hold records, each with the offset at which its records end. */
export function usedParts(path: string): { file: string; end: number }[] {
  const ends = new Map<string, number>();
  for (const step of stepsOf(findLog(path))) ends.set(step.file, step.end);
  return [...ends].map(([file, end]) => ({ file, end }));
}

export function linesOf(path: string, options = {}): string[] {
  return Array.from(records(path, options), ({ fields }) => JSON.stringify(fields));
}
