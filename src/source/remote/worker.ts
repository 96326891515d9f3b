// The thread that fetches for a `RemoteDisk`. It is an entry point of the build.
import { WalError } from "../../errors.ts";
import {
  ANSWERED,
  channelOver,
  FAILED,
  HEARTBEAT,
  HEARTBEAT_MS,
  type Request,
  STATE,
  type WorkerSetup,
} from "./channel.ts";
import { Fetcher } from "./fetcher.ts";

const { parentPort, workerData } = process.getBuiltinModule("node:worker_threads");
const { address, options, memory } = workerData as WorkerSetup;
const { signals, answer, bytes } = channelOver(memory);
const fetcher = new Fetcher(address, options);

function put(content: Uint8Array): number {
  bytes.set(content);
  return content.length;
}

async function serve({ path, range }: Request): Promise<void> {
  let state = ANSWERED;
  try {
    answer[0] = range
      ? put(await fetcher.read(path, range.offset, range.length))
      : await fetcher.open(path);
  } catch (error) {
    const { message, code } = error instanceof WalError
      ? error
      : { message: `cannot read ${path}: ${(error as Error).name}`, code: "EIO" };
    answer[0] = put(Buffer.from(JSON.stringify({ message, code })));
    state = FAILED;
  }
  Atomics.store(signals, STATE, state);
  Atomics.notify(signals, STATE);
}

setInterval(() => Atomics.add(signals, HEARTBEAT, 1), HEARTBEAT_MS);
parentPort!.on("message", serve);
parentPort!.postMessage("ready");
