// Seeded damage to the fixtures, and what must hold after it. The quick and the long tests share it.
import assert from "node:assert/strict";
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { WalError } from "../../src/errors.ts";
import { findLog } from "../../src/foreign/detect.ts";
import {
  type ForeignFormat,
  importLines,
  inspect,
  repair,
  restore,
  verify,
} from "../../src/foreign/mod.ts";
import { Dice } from "../sim/dice.ts";
import { edit } from "./files.ts";
import { linesOf, unpack, usedParts } from "./fixtures.ts";

const consent = () => {};

export function hasChecksums(name: string): boolean {
  return !/^(redis|valkey|waly|sentinel_lines)/.test(name);
}

class Specimen {
  readonly path: string;
  readonly format: ForeignFormat;
  readonly lines: string[];
  readonly parts: { file: string; end: number; bytes: Buffer }[];

  constructor(readonly name: string) {
    this.path = unpack(name);
    this.format = findLog(this.path).name;
    this.lines = linesOf(this.path);
    this.parts = usedParts(this.path).map((part) => ({ ...part, bytes: readFileSync(part.file) }));
  }

  reset() {
    for (const { file, bytes } of this.parts) writeFileSync(file, bytes);
    rmSync(join(findLog(this.path, this).location.root, "walctl-quarantine"), {
      recursive: true,
      force: true,
    });
  }

  /** Headers are where a flip is hardest to find, so half of the places lie at the start of a block. */
  place(dice: Dice): { file: string; offset: number; bytes: Buffer } {
    const { file, end, bytes } = dice.pick(this.parts);
    const anywhere = dice.below(end);
    const nearStart = anywhere - anywhere % dice.pick([8192, 32768]) + dice.below(64);
    return { file, offset: dice.chance(0.3) ? Math.min(nearStart, end - 1) : anywhere, bytes };
  }
}

function isRefusal(error: unknown): boolean {
  return error instanceof WalError && error.code === "no-safe-repair";
}

/** Flips one bit at a time, and counts what came of it. A repair must never give other records. */
export async function flipBits(name: string, seed: number, rounds: number) {
  const [subject, dice] = [new Specimen(name), new Dice(seed)];
  const { path, format } = subject;
  const outcomes = { corrected: 0, harmless: 0, salvaged: 0, refused: 0 };
  for (let round = 0; round < rounds; round++, subject.reset()) {
    const { file, offset, bytes } = subject.place(dice);
    const bit = dice.below(8);
    const where = `${name}: bit ${bit} at ${offset} of ${file}`;
    edit(file, (content) => void (content[offset] ^= 1 << bit));
    const report = await repair(path, { format, consent }).catch((error) =>
      assert.ok(isRefusal(error), `${where}: ${error.stack}`)
    );
    if (!report) outcomes.refused++;
    else if (readFileSync(file).equals(bytes)) outcomes.corrected++;
    else if (report.changed && format === "sqlite") outcomes.salvaged++;
    else {
      assert.deepEqual(linesOf(path), subject.lines, where);
      assert.deepEqual(report.lostRows, [], where);
      outcomes.harmless++;
    }
    if (!report && format !== "sqlite") assert.fail(`${where} was not corrected`);
  }
  return outcomes;
}

function mutate(bytes: Buffer, offset: number, dice: Dice): Buffer {
  const length = dice.pick([1, 2, 4, 8, 64, 600, 9000]);
  const noise = Buffer.from(Array.from({ length }, () => dice.below(256)));
  const elsewhere = bytes.subarray(dice.below(offset + 1)).subarray(0, length);
  const [before, after] = [bytes.subarray(0, offset), bytes.subarray(offset)];
  const overwrite = (part: Buffer) =>
    Buffer.concat([before, part, after.subarray(part.length)], bytes.length);
  return dice.pick([
    () => overwrite(noise),
    () => overwrite(noise),
    () => overwrite(Buffer.alloc(length)),
    () => overwrite(Buffer.alloc(length, dice.pick([0xff, 1, 0x39, 0x7f]))),
    () => overwrite(elsewhere),
    () => Buffer.from(before),
    () => Buffer.concat([before, noise, after]),
    () => Buffer.concat([before, after.subarray(length)]),
  ])();
}

/** Without the fields that say where a record is, or that another record supplies. */
function essence(line: string): string {
  return line.replace(/"(labels|lsn|transaction|commit|pages_after)":(\{.*?\}|[\w"/]+),?/g, "")
    .replace(
      /,\}$/,
      "}",
    );
}

/** Any bytes get an answer, no record is made up, and what a repair leaves is sound. */
export async function mutateLogs(name: string, seed: number, rounds: number) {
  const [subject, dice] = [new Specimen(name), new Dice(seed)];
  const { path, format } = subject;
  const known = new Set(subject.lines.map(essence));
  const copy = unpack(name);
  for (let round = 0; round < rounds; round++, subject.reset()) {
    for (let hits = dice.pick([1, 1, 2, 4]); hits > 0; hits--) {
      const { file, offset } = subject.place(dice);
      edit(file, (bytes) => mutate(bytes, Math.min(offset, bytes.length), dice));
    }
    const where = `${name}: seed ${seed}, round ${round}`;
    const allowed = (error: unknown) =>
      assert.ok(
        error instanceof WalError && error.kind !== "system",
        `${where}: ${(error as Error).stack}`,
      );
    const before = await inspect(path, { format }).catch(allowed);
    if (!before) continue;
    const readable = linesOf(path, { format, onDamage() {} });
    assert.equal(readable.length, before.records, where);
    if (hasChecksums(name)) {
      assert.deepEqual(readable.filter((line) => !known.has(essence(line))), [], where);
    }
    await Promise.resolve().then(
      () => [
        ...importLines(path, {
          format,
          asEntries: format === "sqlite" || format === "postgresql",
          onDamage() {},
        }),
      ],
    ).catch(allowed);
    if (format === "sqlite") {
      await restore(path, join(dirname(path), `${seed}-${round}-${dice.below(1e9)}.db`)).catch(
        allowed,
      );
    }
    const way = dice.pick([{}, { skipDamaged: true }, { truncate: true }, { from: copy }]);
    const report = await repair(path, { format, consent, ...way }).catch((error) =>
      assert.ok(isRefusal(error), `${where} ${JSON.stringify(way)}: ${error.stack}`)
    );
    if (!report) continue;
    const after = await verify(path, { format });
    assert.deepEqual(
      [
        ...after.problems,
        ...after.warnings.filter(({ kind }) => kind === "torn-tail"),
      ],
      [],
      `${where} ${JSON.stringify(way)}`,
    );
    if (!way.truncate) {
      assert.ok(after.records >= before.records, `${where}: a repair dropped sound records`);
    }
    if (hasChecksums(name)) {
      assert.deepEqual(
        linesOf(path, { format }).filter((line) => !known.has(essence(line))),
        [],
        where,
      );
    }
  }
}
