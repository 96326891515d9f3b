// What is particular to each format, on logs that the real systems wrote.
import assert from "node:assert/strict";
import {
  appendFileSync,
  copyFileSync,
  readFileSync,
  rmSync,
  truncateSync,
  writeFileSync,
} from "node:fs";
import { basename, dirname, join } from "node:path";
import zlib from "node:zlib";
import lz4 from "lz4js";
import { FOREIGN_FORMATS } from "../../commands/foreign/dispatch.ts";
import { FORMATS } from "../../src/foreign/formats.ts";
import { LevelDbFraming } from "../../src/foreign/leveldb/framing.ts";
import { detect, importLines, inspect, records, repair, verify } from "../../src/foreign/mod.ts";
import { framing as prometheusFraming } from "../../src/foreign/prometheus/framing.ts";
import { tempDirectory, test } from "../support/cli.ts";
import { edit } from "./files.ts";
import {
  fixtureNames,
  linesOf,
  SENTINEL_RECORDS,
  unpack,
  usedParts,
  walyLine,
} from "./fixtures.ts";

const consent = () => true;
const fieldsOf = (path: string, options = {}) =>
  Array.from(records(path, options), ({ fields }) => fields);
const kindsOf = (problems: { kind: string }[]) => problems.map(({ kind }) => kind);
const lastPart = (path: string) => usedParts(path).at(-1)!;

function imported(path: string): Record<string, string>[] {
  return Buffer.concat([...importLines(path)]).toString().trimEnd().split("\n").map((line) =>
    JSON.parse(line)
  );
}

test("the command line offers every format", () => {
  assert.deepEqual(FOREIGN_FORMATS.toSorted(), Object.keys(FORMATS).sort());
});

for (const name of fixtureNames()) {
  const format = name.replace(/_.*/, "").replace("rocksdb", "leveldb").replace("valkey", "redis");

  test(`a log of ${name} is clean, and is known by its content under any name`, async () => {
    const path = unpack(name);
    const result = await verify(path);
    assert.deepEqual([result.format, result.problems, result.warnings], [format, [], []]);
    assert.equal(linesOf(path).length, result.records);
    const renamed = join(tempDirectory(), "file");
    copyFileSync(lastPart(path).file, renamed);
    assert.equal(detect(renamed), format);
    assert.deepEqual((await verify(renamed)).problems, []);
  });

  test(`a log of ${name} that ends inside a record is torn, and a repair cuts only that`, async () => {
    const path = unpack(name);
    const [lines, { file, end }] = [linesOf(path), lastPart(path)];
    if (/etcd|postgresql/.test(name)) edit(file, (bytes) => bytes.fill(0, end - 18, end));
    else truncateSync(file, end - 3);
    const torn = await verify(path);
    assert.deepEqual([torn.problems, kindsOf(torn.warnings)], [[], ["torn-tail"]]);
    const { actions, lostRecords } = await repair(path);
    assert.deepEqual([kindsOf(actions), lostRecords], [["cut-torn-tail"], 0]);
    assert.deepEqual((await verify(path)).warnings, []);
    assert.deepEqual(linesOf(path), lines.slice(0, torn.records));
  });

  test(`a copy mends overwritten bytes in a log of ${name}, byte for byte`, async () => {
    const path = unpack(name);
    const { file, end } = usedParts(path).toSorted((a, b) => b.end - a.end)[0];
    const original = readFileSync(file);
    edit(file, (bytes) => bytes.fill("\0\n?", end >> 1, (end >> 1) + 100));
    assert.equal((await repair(path, { from: unpack(name), maxLoss: 0 })).changed, true);
    assert.ok(readFileSync(file).equals(original));
  });
}

test("a copy that holds other records is not used", async () => {
  const [path, other] = [unpack("redis"), unpack("redis")];
  edit(lastPart(other).file, (bytes) => void bytes.write("9", bytes.indexOf("value-000022") + 8));
  edit(lastPart(path).file, (bytes) => bytes.fill(0, 900, 1000));
  let notes: string[] = [];
  await assert.rejects(repair(path, { from: other, onPlan: (plan) => notes = plan.notes }), {
    code: "no-safe-repair",
  });
  assert.match(notes[0], /holds other records than/);
});

test("a missing PostgreSQL segment is damage, and comes back from an archive that has only it", async () => {
  const [path, archive] = [unpack("postgresql"), tempDirectory()];
  const lines = linesOf(path);
  const [first, second] = usedParts(path).map(({ file }) => file);
  copyFileSync(first, join(archive, basename(first)));
  edit(first, (bytes) => bytes.fill(0, 8192, 16384));
  await assert.rejects(
    repair(path, { truncate: true, consent }),
    /cannot be cut there.*pg_resetwal/,
  );
  await repair(path, { from: archive });
  assert.deepEqual(linesOf(path), lines);
  const from = fieldsOf(second)[0].lsn as string;
  assert.deepEqual(linesOf(path, { from, to: from }), [linesOf(second)[0]]);
});

test("a missing Prometheus segment is damage, which a copy or an empty file mends", async () => {
  const [path, copy] = [unpack("prometheus"), unpack("prometheus")];
  for (const root of [path, copy]) {
    for (const name of ["00000001", "00000002"]) {
      copyFileSync(join(root, "wal/00000000"), join(root, "wal", name));
    }
  }
  const whole = linesOf(path).length;
  rmSync(join(path, "wal/00000001"));
  const found = await verify(path);
  assert.deepEqual([kindsOf(found.problems), found.ifStarted?.starts], [["missing-file"], false]);
  await repair(path, { from: copy });
  assert.equal(linesOf(path).length, whole);
  rmSync(join(path, "wal/00000001"));
  await assert.rejects(repair(path, { consent, maxLoss: 1e9 }), { code: "max-loss" });
  await repair(path, { consent });
  assert.equal(linesOf(path).length, whole * 2 / 3);
});

test("samples whose series record is lost are counted as lost", async () => {
  const path = unpack("prometheus_plain");
  edit(lastPart(path).file, (bytes) => bytes.fill(7, 40, 104));
  const { lostRows } = await repair(path, { consent });
  assert.equal(lostRows.at(-1)!.rows, 1500);
  assert.equal((await inspect(path)).facts.samples_without_a_series, 1500);
});

test("an unknown record type or version is named, and is not damage", async () => {
  const [prometheus, rocksdb, postgresql] = ["prometheus", "rocksdb", "postgresql"].map(unpack);
  appendFileSync(
    lastPart(prometheus).file,
    prometheusFraming.encode(1, 0, Buffer.from([99, 1, 2])),
  );
  const batch = Buffer.from("ffff000000000000" + "01000000" + "63", "hex");
  appendFileSync(lastPart(rocksdb).file, new LevelDbFraming().encode(1, 0, batch));
  for (const { file } of usedParts(postgresql)) {
    edit(file, (bytes) => {
      for (let at = 0; at < bytes.length; at += 8192) if (bytes[at + 1] === 0xd1) bytes[at] = 0x40;
    });
  }
  const named = [/record type 99/, /operation tag 99/, /version of PostgreSQL.*0xd140/];
  for (const [index, path] of [prometheus, rocksdb, postgresql].entries()) {
    const { ok, warnings } = await verify(path);
    assert.deepEqual([ok, warnings.length], [true, 1]);
    assert.match(warnings[0].message, named[index]);
    assert.equal((await repair(path)).changed, false);
  }
});

test("old content in a recycled RocksDB log is clean", async () => {
  const path = unpack("rocksdb_recycled");
  const [lines, { file }] = [linesOf(path), lastPart(path)];
  const older = new LevelDbFraming();
  older.markRecycled(3);
  appendFileSync(
    file,
    Buffer.concat([Buffer.from("rubbish"), older.encode(1, 5, Buffer.alloc(40, 1))]),
  );
  assert.deepEqual((await verify(path)).warnings, []);
  assert.deepEqual(linesOf(path), lines);
});

test("every mark and line end of a Redis command is put back without a question", async () => {
  const path = unpack("redis");
  const { file } = lastPart(path);
  const original = readFileSync(file);
  const start = original.indexOf("*1\r\n$5\r\nMULTI");
  for (let at = start; at < start + 45; at++) {
    if (!"*$\r\n".includes(String.fromCharCode(original[at]))) continue;
    edit(file, (bytes) => void (bytes[at] ^= 1 << at % 8));
    assert.equal((await repair(path, { maxLoss: 0 })).changed, true, `offset ${at}`);
    assert.ok(readFileSync(file).equals(original), `offset ${at}`);
  }
});

test("a broken Redis transaction is dropped whole, and a length past the end is not a torn tail", async () => {
  const path = unpack("redis");
  const lines = linesOf(path);
  edit(
    lastPart(path).file,
    (bytes) => Buffer.from(bytes.toString("latin1").replace("$1\r\na", "$99999\r\na"), "latin1"),
  );
  assert.equal((await verify(path)).ifStarted?.lostRecords, 23);
  await repair(path, { skipDamaged: true, consent });
  assert.deepEqual(linesOf(path), lines.filter((line) => !/MULTI|INCR|EXEC/.test(line)));
  assert.ok(
    lines.some((line) => line.startsWith('{"db":3,"command_base64":["U0VU","cmF3","/wA="]')),
  );
});

test("a single Redis file may start with a snapshot, in which a flipped bit is corrected", async () => {
  const [base, commands] = usedParts(unpack("redis")).map(({ file }) => readFileSync(file));
  const file = join(tempDirectory(), "appendonly.aof");
  for (const at of [0, 100, base.length - 9, base.length - 1]) {
    writeFileSync(file, Buffer.concat([base, commands]));
    edit(file, (bytes) => void (bytes[at] ^= 32));
    assert.deepEqual(kindsOf((await verify(dirname(file))).problems), ["bad-snapshot"]);
    await repair(file, { consent });
    assert.ok(readFileSync(file).equals(Buffer.concat([base, commands])), `offset ${at}`);
  }
});

test("etcd's passwords are shown only when asked for", () => {
  const path = unpack("etcd");
  const shown = (options: object) =>
    Array.from(
      records(path, { withBytes: true, ...options }),
      ({ fields, stored }) =>
        `${Buffer.from(String(fields.request_base64 ?? ""), "base64")} ${
          JSON.stringify(fields)
        } ${stored}`,
    ).join("\n");
  assert.match(shown({}), /auth_user_add/);
  assert.doesNotMatch(shown({}), /correct-horse|ada/);
  assert.match(shown({ showSecrets: true }), /correct-horse/);
});

test("etcd's rows are what its deletes and leases leave", () => {
  const rows = new Map(
    imported(unpack("etcd")).map(({ type, key, value }) => [key, type === "row" && value]),
  );
  const gone = [...rows].filter(([, value]) => !value).map(([key]) => key);
  assert.deepEqual(gone, ["key-10", "key-11", "key-12", "leased"]);
  assert.equal(rows.size, 31);
});

test("sentinel's binary records decode as its encoder wrote them", () => {
  const found = fieldsOf(unpack("sentinel"));
  assert.deepEqual(
    found.map(({ entry_type, document_id, data }) => [entry_type, document_id, data]),
    [
      ["Insert", "u1", '{"a":1}'],
      ["Insert", "u2", '{"n":"é\\n😀"}'],
      ["Update", "u1", '{"a":2}'],
      ["Delete", "u2", null],
      ["Begin", "", null],
      ["Insert", "u9", '{"a":9}'],
      ["Commit", "", null],
    ],
  );
  assert.ok(
    found.every(({ timestamp, collection }) =>
      timestamp === 1700000000123 && collection === "users"
    ),
  );
});

test("sentinel's rotated files are read in order, however they were compressed", async () => {
  const directory = tempDirectory();
  const codecs = {
    zst: zlib.zstdCompressSync,
    gz: zlib.gzipSync,
    lz4: lz4.compress,
    br: zlib.brotliCompressSync,
    deflate: zlib.deflateRawSync,
  };
  const nameOf = (index: number) => join(directory, `transactions.${999 + index}.wal`);
  const files = Object.entries(codecs).map(([suffix, compress], index) => {
    writeFileSync(`${nameOf(index)}.${suffix}`, compress(SENTINEL_RECORDS[index]));
    return `${nameOf(index)}.${suffix}`;
  });
  writeFileSync(nameOf(5), SENTINEL_RECORDS[5]);
  writeFileSync(`${nameOf(5)}.zst`, "interrupted");
  writeFileSync(join(directory, "transactions.wal"), SENTINEL_RECORDS[6]);
  assert.deepEqual(linesOf(directory), linesOf(unpack("sentinel")));
  writeFileSync(files[1], zlib.gzipSync(Buffer.from(SENTINEL_RECORDS[1]).fill(0x75 ^ 1, 35, 36)));
  await repair(directory, { consent });
  assert.ok(zlib.gunzipSync(readFileSync(files[1])).equals(SENTINEL_RECORDS[1]));
  for (const file of files) truncateSync(file, readFileSync(file).length - 6);
  const kinds = kindsOf((await verify(directory)).problems);
  assert.equal(kinds.filter((kind) => kind === "bad-compression").length, 5);
  // Only the gzip file's trailer was cut, so its record is saved.
  await repair(directory, { skipDamaged: true, consent });
  assert.ok(zlib.gunzipSync(readFileSync(files[1])).equals(SENTINEL_RECORDS[1]));
});

test("a record that waly appended after a torn line is kept", async () => {
  const file = join(tempDirectory(), "log");
  writeFileSync(
    file,
    `\ufeff${walyLine(0, "a").replace("\n", "\r\n\r\n")}${walyLine(1, "b").slice(0, 20)}${
      walyLine(2, "c")
    }`,
  );
  assert.equal((await repair(file, { consent })).lostRecords, 1);
  assert.deepEqual(fieldsOf(file).map(({ id }) => id), [0, 2]);
  writeFileSync(file, Buffer.from(`\ufeff${walyLine(0, "a")}`, "utf16le"));
  await assert.rejects(verify(file), /is UTF-16/);
});

test("stored text cannot break a line or reach the terminal", () => {
  const file = join(tempDirectory(), "log");
  writeFileSync(file, walyLine(0, 'a\n\x1b[2J"\u202e'));
  assert.deepEqual(Array.from(records(file), ({ text }) => text), [
    '0 2022-01-01T00:00:00.000000Z "a\\n\\x1b[2J\\"\\u202e"',
  ]);
});
