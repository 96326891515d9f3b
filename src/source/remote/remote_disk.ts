// Files on an HTTP server as a read-only `Disk`. The engine is synchronous and fetching is not, so
// a worker thread fetches while this one waits.
import type { Worker } from "node:worker_threads";
import { hasCode, systemError, WalError } from "../../errors.ts";
import {
  type Disk,
  type DiskFile,
  type DiskStat,
  nameOf,
  type OpenMode,
  realDisk,
} from "../../io/mod.ts";
import { CONTROL_FILES } from "../../log/mod.ts";
import type { Address } from "./address.ts";
import {
  ASKED,
  type Channel,
  CHANNEL_BYTES,
  channelOver,
  FAILED,
  HEARTBEAT,
  HEARTBEAT_MS,
  type Request,
  STATE,
  TRANSFER_BYTES,
  type WorkerSetup,
} from "./channel.ts";
import { type RemoteOptions, settleOptions } from "./options.ts";

const MOST_MISSED_BEATS = 60;

function refuse(path: string): never {
  throw systemError("change", path, "EROFS");
}

/** Paths are URLs without credentials or query; those of the address are added to each request. */
export class RemoteDisk implements Disk {
  readonly makeDirectory = refuse;
  readonly syncDirectory = refuse;
  readonly rename = refuse;
  readonly remove = refuse;
  readonly openLock = refuse;
  readonly now = realDisk.now;
  readonly sleep = realDisk.sleep;
  readonly pause = realDisk.pause;
  readonly random = realDisk.random;
  readonly bootId = (): number => 0;
  readonly watch = (): () => void => () => {};

  private constructor(private readonly worker: Worker, private readonly channel: Channel) {}

  /** The thread does not keep the process alive. */
  static async connect(address: Address, options: RemoteOptions = {}): Promise<RemoteDisk> {
    const { Worker } = process.getBuiltinModule("node:worker_threads");
    const memory = new SharedArrayBuffer(CHANNEL_BYTES);
    const workerData: WorkerSetup = { address, options: settleOptions(options), memory };
    const worker = new Worker(new URL("./worker.ts", import.meta.url), {
      workerData,
      execArgv: [],
    });
    await new Promise((resolve, reject) => {
      worker.once("message", resolve);
      worker.on("error", (error) => reject(systemError("start reading", address.shown, error)));
    });
    worker.unref();
    return new RemoteDisk(worker, channelOver(memory));
  }

  open(path: string, mode: OpenMode): DiskFile {
    if (mode !== "read") refuse(path);
    // A segment looks for its store, whose files change in place and so cannot be cached.
    if (CONTROL_FILES.some((name) => name === nameOf(path))) {
      throw systemError("open", path, "ENOENT");
    }
    const size = this.ask({ path });
    return {
      path,
      read: (into, position) => this.read(path, into, position, size - position),
      size: () => size,
      write: () => refuse(path),
      truncate: () => refuse(path),
      sync() {},
      close() {},
    };
  }

  stat(path: string): DiskStat | undefined {
    try {
      return { kind: "file", size: this.ask({ path }) };
    } catch (error) {
      if (hasCode(error, "ENOENT")) return undefined;
      throw error;
    }
  }

  /** A server lists nothing. */
  list(directory: string): string[] {
    throw systemError("list", directory, "ENOENT");
  }

  async close(): Promise<void> {
    await this.worker.terminate();
  }

  private read(path: string, into: Uint8Array, position: number, left: number): number {
    const total = Math.max(0, Math.min(into.length, left));
    for (let done = 0; done < total; done += TRANSFER_BYTES) {
      const range = { offset: position + done, length: Math.min(total - done, TRANSFER_BYTES) };
      const count = this.ask({ path, range });
      into.set(this.channel.bytes.subarray(0, count), done);
      if (count < range.length) return done + count;
    }
    return total;
  }

  private ask(request: Request): number {
    const { signals, answer, bytes } = this.channel;
    Atomics.store(signals, STATE, ASKED);
    this.worker.postMessage(request);
    // A late wake-up from the answer before may end a wait, so only the state itself counts.
    for (let missed = 0; Atomics.load(signals, STATE) === ASKED;) {
      const beat = Atomics.load(signals, HEARTBEAT);
      Atomics.wait(signals, STATE, ASKED, HEARTBEAT_MS);
      missed = Atomics.load(signals, HEARTBEAT) === beat ? missed + 1 : 0;
      if (missed === MOST_MISSED_BEATS) {
        throw systemError("read", request.path, new Error("the fetching thread has stopped"));
      }
    }
    if (Atomics.load(signals, STATE) !== FAILED) return answer[0];
    const { message, code } = JSON.parse(Buffer.from(bytes.subarray(0, answer[0])).toString());
    throw new WalError("system", message, { file: request.path, code });
  }
}
