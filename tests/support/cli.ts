// Runs the real binary: dist/walctl, or whatever WALCTL_BIN names.
import assert from "node:assert/strict";
import { type ChildProcessWithoutNullStreams, spawn, spawnSync } from "node:child_process";
import { mkdirSync, mkdtempSync, realpathSync, rmSync, symlinkSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test as nodeTest } from "node:test";
import { ROOT, WALCTL } from "./paths.ts";
import { lacking, LACKING_MARK, SEARCH_PATH } from "./programs.ts";

export * from "./paths.ts";

/** Long enough for a very busy machine. It only bounds a failure. */
const PATIENCE_MS = 60_000;

export interface RunOptions {
  input?: string | Uint8Array;
  cwd?: string;
  /** Added to the environment, which otherwise has no WALCTL_ variable. */
  env?: Record<string, string>;
}

export interface Outcome {
  /** Null if a signal ended the process. */
  code: number | null;
  signal: string | null;
  /** Stdout, exactly. */
  bytes: Buffer;
  stdout: string;
  stderr: string;
}

const cleanups: (() => void)[] = [];
let scratch: string | undefined;

function cleanUpTo(count: number) {
  while (cleanups.length > count) cleanups.pop()!();
}

/** Like `test` of node:test with a longer timeout; it also ends and removes what its body made. */
export function test(name: string, body: () => unknown) {
  nodeTest(name, { timeout: 3 * PATIENCE_MS }, async () => {
    scratchDirectory();
    const before = cleanups.length;
    try {
      await body();
    } finally {
      cleanUpTo(before);
    }
  });
}

/** Gives `test`, or a stand-in that skips if the machine lacks one of `needs` (see programs.ts). */
export function needing(...needs: string[]): typeof test {
  const absent = lacking(needs);
  if (absent.length === 0) return test;
  return (name) => {
    console.log(`${LACKING_MARK} ${absent.join(" ")}`);
    nodeTest(name, { skip: true }, () => {});
  };
}

export const terminalTest = needing("tmux");
export const straceTest = needing("strace");

function scratchDirectory(): string {
  if (scratch) return scratch;
  const directory = scratch = realpathSync(mkdtempSync(join(tmpdir(), "walctl-test-")));
  mkdirSync(join(directory, "bin"));
  symlinkSync(WALCTL, join(directory, "bin/walctl"));
  cleanups.push(() => rmSync(directory, { recursive: true, force: true }));
  process.on("exit", () => cleanUpTo(0));
  // Deno's test runner sends this in its place.
  addEventListener("unload", () => cleanUpTo(0));
  return directory;
}

/** A new empty directory, removed after the test, or else when the process exits. */
export function tempDirectory(): string {
  const directory = mkdtempSync(join(scratchDirectory(), "t"));
  cleanups.push(() => rmSync(directory, { recursive: true, force: true }));
  return directory;
}

/** A path at which no store exists yet. */
export function tempStore(): string {
  return join(tempDirectory(), "store");
}

function environment(extra: Record<string, string> = {}) {
  const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith("WALCTL_"));
  const PATH = [join(scratchDirectory(), "bin"), join(ROOT, "node_modules/.bin"), SEARCH_PATH];
  return { ...Object.fromEntries(inherited), PATH: PATH.join(":"), ...extra };
}

function outcome(code: number | null, signal: string | null, bytes: Buffer, stderr: Buffer) {
  return {
    code,
    signal,
    bytes,
    get stdout() {
      return bytes.toString();
    },
    stderr: stderr.toString(),
  };
}

/** Runs any program to its end, with `walctl`, `bun` and `deno` on its PATH. */
export function runProgram(program: string, args: string[], options: RunOptions = {}): Outcome {
  const result = spawnSync(program, args, {
    input: Buffer.from(options.input ?? ""),
    cwd: options.cwd,
    env: environment(options.env),
    maxBuffer: 2 ** 30,
    timeout: 2 * PATIENCE_MS,
    killSignal: "SIGKILL",
  });
  // A program may stop before it has read all of its input.
  if (result.error && (result.error as { code?: string }).code !== "EPIPE") throw result.error;
  return outcome(result.status, result.signal, result.stdout, result.stderr);
}

/** Runs walctl to its end, whatever its exit code. */
export function walctl(args: string[], options?: RunOptions): Outcome {
  return runProgram(WALCTL, args, options);
}

/** Runs walctl, asserts that it exits 0, and gives its stdout. */
export function succeed(args: string[], options?: RunOptions): string {
  const { code, stdout, stderr } = walctl(args, options);
  assert.equal(code, 0, `walctl ${args.join(" ")} exited ${code}: ${stderr}`);
  return stdout;
}

/** Runs a bash script with real pipes, under `set -eo pipefail`. */
export function shell(script: string, options?: RunOptions): Outcome {
  return runProgram("bash", ["-eo", "pipefail", "-c", script], options);
}

/** Polls until `condition` gives something true, and returns that. */
export async function waitFor<T>(
  what: string | (() => string),
  condition: () => T | Promise<T>,
): Promise<NonNullable<T>> {
  const deadline = performance.now() + PATIENCE_MS;
  for (let pauseMs = 2;; pauseMs = Math.min(pauseMs * 1.5, 50)) {
    const found = await condition();
    if (found) return found;
    if (performance.now() > deadline) {
      assert.fail(`timed out waiting for ${typeof what === "string" ? what : what()}`);
    }
    await new Promise((resume) => setTimeout(resume, pauseMs));
  }
}

/** A program that runs beside the test. It is killed after the test, or when the process exits. */
export class Running {
  readonly child: ChildProcessWithoutNullStreams;
  readonly exited: Promise<Outcome>;
  private readonly out: Buffer[] = [];
  private readonly err: Buffer[] = [];

  constructor(program: string, args: string[], options: RunOptions = {}) {
    const child = spawn(program, args, { cwd: options.cwd, env: environment(options.env) });
    this.child = child;
    child.stdout.on("data", (chunk) => this.out.push(chunk));
    child.stderr.on("data", (chunk) => this.err.push(chunk));
    child.stdin.on("error", () => {});
    this.exited = new Promise((done, fail) => {
      child.on("error", fail).on("close", (code, signal) => {
        done(outcome(code, signal, Buffer.concat(this.out), Buffer.concat(this.err)));
      });
    });
    cleanups.push(() => this.signal("SIGKILL"));
    if (options.input !== undefined) child.stdin.end(options.input);
  }

  get stdout(): string {
    return Buffer.concat(this.out).toString();
  }

  get stderr(): string {
    return Buffer.concat(this.err).toString();
  }

  write(data: string | Uint8Array) {
    this.child.stdin.write(data);
  }

  /** Closes stdin and waits for the exit. */
  end(): Promise<Outcome> {
    this.child.stdin.end();
    return this.exited;
  }

  /** Deno's `child.kill` sends only one signal, and reports it as fatal even if it was handled. */
  signal(signal: NodeJS.Signals) {
    try {
      if ((this.child.exitCode ?? this.child.signalCode) === null) {
        process.kill(this.child.pid!, signal);
      }
    } catch (error) {
      if ((error as { code?: string }).code !== "ESRCH") throw error;
    }
  }

  kill(signal: NodeJS.Signals = "SIGKILL"): Promise<Outcome> {
    this.signal(signal);
    return this.exited;
  }

  waitForOutput(wanted: string | RegExp, stream: "stdout" | "stderr" = "stdout") {
    return waitForText(wanted, () => this[stream], () => this.stdout + this.stderr);
  }
}

/** Starts walctl. Its stdin stays open unless `input` is given. */
export function start(args: string[], options?: RunOptions): Running {
  return new Running(WALCTL, args, options);
}

function waitForText(wanted: string | RegExp, read: () => string, context = read) {
  return waitFor(() => `${wanted} in:\n${context()}`, () => {
    const text = read();
    return (typeof wanted === "string" ? text.includes(wanted) : wanted.test(text)) ? text : "";
  });
}

/** A real terminal, in a tmux server of its own. By default it runs bash. */
export class Terminal {
  private readonly socket = join(tempDirectory(), "tmux");
  private commands = 0;

  constructor(options: RunOptions & { columns?: number; rows?: number; program?: string } = {}) {
    const { columns = 120, rows = 50, program = "PS1='$ ' exec bash --norc" } = options;
    const size = ["-x", String(columns), "-y", String(rows)];
    const env = { NO_COLOR: "", HISTFILE: "", SHELL: "/bin/bash", ...options.env };
    const cwd = options.cwd ?? tempDirectory();
    this.tmux(["-u", "-f", "/dev/null", "new-session", "-d", ...size, program], { cwd, env });
    cleanups.push(() => runProgram("tmux", ["-S", this.socket, "kill-server"]));
  }

  private tmux(args: string[], options?: RunOptions): string {
    const { code, stdout, stderr } = runProgram("tmux", ["-S", this.socket, ...args], options);
    assert.equal(code, 0, stderr);
    return stdout;
  }

  /** Types text as it is, without Enter. */
  type(text: string) {
    this.tmux(["send-keys", "-l", "--", text.replace(/;$/, "\\;")]);
  }

  /** Presses keys by their tmux names: `Enter`, `Tab`, `C-c`, `Up`. */
  press(...keys: string[]) {
    this.tmux(["send-keys", ...keys]);
  }

  /** Types a line and Enter. */
  enter(line: string) {
    this.type(line);
    this.press("Enter");
  }

  /** What has been shown, with wrapped lines joined; `colours` keeps the escapes for colour. */
  screen(colours = false): string {
    return this.tmux(["capture-pane", "-p", "-J", "-S", "-", ...colours ? ["-e"] : []]);
  }

  /** Resolves to the screen once it shows `wanted`. */
  waitFor(wanted: string | RegExp): Promise<string> {
    return waitForText(wanted, () => this.screen());
  }

  /** Enters a shell line at once and resolves when it ends; answer its prompts meanwhile. */
  async run(line: string): Promise<{ code: number; screen: string }> {
    const mark = `[${++this.commands}] exit`;
    this.enter(`${line}; echo "${mark} $?"`);
    const ending = new RegExp(`\\[${this.commands}\\] exit (\\d+)`);
    const screen = await this.waitFor(ending);
    return { code: Number(ending.exec(screen)![1]), screen };
  }
}
