// What each cipher costs the log's main job, and how fast a store is converted.
import assert from "node:assert/strict";
import { join } from "node:path";
import type { CipherName } from "../../src/crypto/encryption.ts";
import {
  type Bench,
  type Case,
  outputOf,
  type Peer,
  remove,
  ROOT,
  type Side,
  WALCTL,
} from "../harness.ts";
import { checkPrints, checkSameFile, LINE_BYTES, linesFile } from "../inputs.ts";

const LINES = 1_000_000;
const MAX_MEGABYTES = 128;
const XCHACHA = "xchacha20-poly1305";
const XAES = "xaes-256-gcm";

/** A store in one form, with the lines that go into it. */
class Subject {
  readonly input: string;
  readonly store: string;
  readonly key: string[] = [];
  readonly label: string;

  constructor(private readonly bench: Bench, private readonly cipher?: CipherName) {
    this.input = linesFile(bench, LINES);
    this.store = bench.path(cipher ?? "plain");
    this.label = cipher ? "walctl" : "walctl in plaintext";
    if (!cipher) return;
    this.key = ["--key-file", `${this.store}.key`];
    outputOf([WALCTL, "keygen", this.key[1]]);
  }

  command(name: string, ...flags: string[]): string[] {
    return [WALCTL, name, this.store, ...this.key, ...flags];
  }

  create(): void {
    remove(this.store);
    outputOf(this.command("create", ...this.cipher ? ["--cipher", this.cipher] : []));
  }

  append(): Side {
    return {
      label: this.label,
      before: () => this.create(),
      command: this.command("append"),
      stdin: this.input,
      check: () => checkPrints(this.command("replay"), this.input),
    };
  }

  replay(): Side {
    this.create();
    outputOf(this.command("append"), this.input);
    const output = this.bench.path("output");
    return {
      label: this.label,
      before: () => remove(output),
      command: this.command("replay"),
      stdout: output,
      check: () => checkSameFile(output, this.input),
    };
  }
}

function bareCipher(direction: "seal" | "open"): Peer {
  const program = join(ROOT, "bench/programs/bare_xchacha.ts");
  return {
    label: "the bare cipher on 64 KiB buffers",
    timesAsFast: 0.7,
    command: [process.execPath, program, direction, String(LINES * LINE_BYTES)],
    timeOf: Number,
    check: (output) => assert.ok(Number(output) > 0),
  };
}

async function xchacha(bench: Bench): Promise<void> {
  const subject = new Subject(bench, XCHACHA);
  for (const [work, direction] of [["append", "seal"], ["replay", "open"]] as const) {
    await bench.compare({
      title: `\`${work}\` of 1M lines, XChaCha20-Poly1305`,
      maxMegabytes: MAX_MEGABYTES,
      ours: subject[work](),
      peers: [bareCipher(direction)],
    });
  }
}

async function xaes(bench: Bench): Promise<void> {
  const [subject, plain] = [new Subject(bench, XAES), new Subject(bench)];
  for (const work of ["append", "replay"] as const) {
    await bench.compare({
      title: `\`${work}\` of 1M lines, XAES-256-GCM`,
      rounds: 11,
      maxMegabytes: MAX_MEGABYTES,
      ours: subject[work](),
      peers: [{ ...plain[work](), timesAsLong: 1.5 }],
    });
  }
}

async function encrypt(bench: Bench): Promise<void> {
  const subject = new Subject(bench, XAES);
  const { store, input } = subject;
  const copy = bench.path("copy");
  await bench.compare({
    title: "`encrypt` of 1M lines, XAES-256-GCM",
    maxMegabytes: MAX_MEGABYTES,
    ours: {
      label: "walctl",
      before() {
        remove(store);
        outputOf([WALCTL, "append", store], input);
      },
      command: subject.command("encrypt", "--cipher", XAES),
      check: () => checkPrints(subject.command("replay"), input),
    },
    peers: [{
      label: "`dd bs=1M conv=fdatasync`",
      before: () => remove(copy),
      command: ["dd", `if=${input}`, `of=${copy}`, "bs=1M", "conv=fdatasync"],
      check: () => checkSameFile(copy, input),
    }],
  });
}

export const cases: Case[] = [
  { name: "xchacha", run: xchacha },
  { name: "xaes", run: xaes },
  { name: "encrypt", run: encrypt },
];
