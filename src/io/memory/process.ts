// One simulated process: what it has open, whether it lives, and the hook that sees its calls.
import { systemError, WalError } from "../../errors.ts";
import type { CallOf, DiskFault } from "./calls.ts";
import type { MemoryMachine } from "./machine.ts";

type CallName = CallOf<unknown>["name"];

const INFALLIBLE = new Set<CallName>(["close", "unlock", "watch", "sleep", "pause"]);

/** All the processes of a machine share this. */
interface Hooking {
  hook?(call: CallOf<unknown>): DiskFault | undefined | void;
  running: boolean;
}

export class MemoryProcess {
  alive = true;
  /** How to close each of its files, locks and watches. */
  readonly handles: Set<() => void> = new Set();

  /** `owner` is what the hook is shown as the process. */
  constructor(
    private readonly owner: unknown,
    readonly machine: MemoryMachine,
    readonly hooking: Hooking = { running: false },
  ) {}

  kill(): void {
    this.alive = false;
    for (const close of this.handles) close();
  }

  /** Returns a function that runs `release` once, at its first call or when the process dies. */
  track(release: () => void): () => void {
    const close = (): void => void (this.handles.delete(close) && release());
    this.handles.add(close);
    return close;
  }

  /** Shows a call to the hook, and returns the fault that it chose. */
  ask(
    name: CallName,
    path: string,
    position?: number,
    length?: number,
  ): DiskFault | undefined {
    const hooking = this.hooking;
    let fault: DiskFault | undefined;
    if (this.alive && hooking.hook && !hooking.running) {
      hooking.running = true;
      try {
        fault = hooking.hook({ name, path, process: this.owner, position, length }) ?? undefined;
      } finally {
        hooking.running = false;
      }
    }
    if (!this.alive) throw killed(path);
    return fault && (fault.fail === "kill" || !INFALLIBLE.has(name)) ? fault : undefined;
  }

  enter(name: CallName, path: string, position?: number, length?: number): void {
    const fault = this.ask(name, path, position, length);
    if (fault) throw this.failure(fault, name, path);
  }

  /** Cleaning up after death is no error: it would hide the error that says what happened. */
  leave(name: CallName, path: string, release: () => void): void {
    if (this.alive && this.ask(name, path)) this.kill();
    release();
  }

  failure(fault: DiskFault, action: string, path: string, offset?: number): WalError {
    if (fault.fail !== "kill") return systemError(action, path, fault.fail, offset);
    this.kill();
    return killed(path);
  }
}

export function killed(path: string): WalError {
  return new WalError("system", "the simulated process was killed", { file: path, code: "ESRCH" });
}
