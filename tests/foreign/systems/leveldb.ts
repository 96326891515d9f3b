import { readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Running, runProgram, tempDirectory, waitFor } from "../../support/cli.ts";
import { numbers, output, type System, valueOf } from "./system.ts";

/** Debian's modules are for Debian's interpreter. */
const PYTHON = "/usr/bin/python3";

function largestLog(directory: string): string {
  return readdirSync(directory).filter((name) => name.endsWith(".log")).map((name) =>
    join(directory, name)
  )
    .sort((a, b) => statSync(b).size - statSync(a).size)[0];
}

function putLines(first: number, last: number): string {
  return numbers(first, last).map((number) => `put key-${number} ${valueOf(number)}\n`).join("");
}

function countValues(
  { code, stdout }: { code: number | null; stdout: string },
): Promise<number | undefined> {
  const pairs = [...stdout.matchAll(/^key-(\d+) (?:: |==> )?(.*)$/gm)];
  return Promise.resolve(
    code === 0
      ? pairs.filter(([, key, value]) => value === valueOf(Number(key))).length
      : undefined,
  );
}

export const leveldb: System = {
  name: "LevelDB",
  format: "leveldb",
  needs: ["plyvel"],
  items: 1000,
  directory: tempDirectory,
  start(directory) {
    const program = `import plyvel, sys
db = plyvel.DB(sys.argv[1], create_if_missing=True)
for line in sys.stdin.buffer:
    _, key, value = line.split()
    db.put(key, value)
    print(key.decode(), flush=True)`;
    const python = new Running(PYTHON, ["-c", program, directory]);
    return Promise.resolve({
      async write(first, last) {
        python.write(putLines(first, last));
        await python.waitForOutput(`key-${last}\n`);
      },
      kill: () => python.kill(),
    });
  },
  logFile: largestLog,
  count(directory) {
    const program =
      "import plyvel, sys\nfor k, v in plyvel.DB(sys.argv[1]): print(k.decode(), v.decode())";
    return countValues(runProgram(PYTHON, ["-c", program, directory]));
  },
};

/** `options` replace those in the database's newest OPTIONS file, which `ldb` obeys. */
export function rocksdbWith(options: Record<string, string> = {}): System {
  return {
    name: "RocksDB",
    format: "leveldb",
    needs: ["ldb"],
    items: 1000,
    directory: tempDirectory,
    start(directory) {
      output("ldb", [`--db=${directory}`, "--create_if_missing", "put", "first", "1"]);
      const file = join(
        directory,
        readdirSync(directory).filter((name) => name.startsWith("OPTIONS")).sort().at(-1)!,
      );
      const text = readFileSync(file, "utf8").replace(
        /^( *)(\w+)=.*/gm,
        (line, indent, name) => name in options ? `${indent}${name}=${options[name]}` : line,
      );
      writeFileSync(file, text);
      const ldb = new Running("ldb", [`--db=${directory}`, "query"]);
      let written = 0;
      return Promise.resolve({
        async write(first, last) {
          ldb.write(putLines(first, last));
          written += last - first + 1;
          await waitFor(() => `ldb: ${ldb.stderr}`, () => {
            // Its answers are buffered, but it has to read all the puts before it can echo this many.
            ldb.write("get first\n".repeat(2000));
            // Versions differ in how they word an answer.
            return ldb.stdout.split(/Successfully put| succeeded$/m).length > written;
          });
        },
        kill: () => ldb.kill(),
      });
    },
    logFile: largestLog,
    count: (directory) => countValues(runProgram("ldb", [`--db=${directory}`, "scan"])),
  };
}

export const rocksdb = rocksdbWith();
