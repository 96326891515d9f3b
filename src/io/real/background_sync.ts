// Syncs a file on one of the C library's threads while this thread goes on writing, so that the sync
// that counts finds little left to do. Bun on Linux only.
import { aioError, aioFsync, errorOfErrno, syncFileRange } from "./libc.ts";
import { pause } from "./pause.ts";

const STEP_BYTES = 4 * 1024 * 1024;
const POLL_MS = 0.05;

const SYNC_FILE_RANGE_WRITE = 2;
const O_SYNC = 0o4010000;
const EINPROGRESS = 115;
const SIGEV_NONE = 1;
/** `struct aiocb`, which is the same in glibc and musl on 64-bit machines. */
const REQUEST_BYTES = 168;
const DESCRIPTOR = 0;
const NOTIFICATION = 44;

/** The other thread writes to these, so they must outlive a file that nobody closes. */
const running = new Set<Uint8Array>();
let isAvailable = true;

export class BackgroundSync {
  private request: Uint8Array | undefined;
  private waitingBytes = 0;
  /** The kernel reports a failed write-back once, so it is kept here for the next real sync. */
  private errno = 0;

  constructor(private readonly descriptor: number) {}

  /** Starts to write this range back, and now and then to flush the drive. */
  add(position: number, length: number): void {
    syncFileRange()(this.descriptor, position, length, SYNC_FILE_RANGE_WRITE);
    this.waitingBytes += length;
    if (isAvailable && this.waitingBytes >= STEP_BYTES && this.isIdle()) this.start();
  }

  private start(): void {
    const view = new DataView(new ArrayBuffer(REQUEST_BYTES));
    view.setInt32(DESCRIPTOR, this.descriptor, true);
    view.setInt32(NOTIFICATION, SIGEV_NONE, true);
    const request = new Uint8Array(view.buffer);
    this.waitingBytes = 0;
    try {
      aioError();
      if (aioFsync()(O_SYNC, request) === 0) running.add(this.request = request);
    } catch {
      // Before glibc 2.34 these calls are in another library.
      isAvailable = false;
    }
  }

  private isIdle(): boolean {
    if (!this.request) return true;
    const status = aioError()(this.request);
    if (status === EINPROGRESS) return false;
    this.errno ||= status;
    running.delete(this.request);
    this.request = undefined;
    return true;
  }

  /** After this the descriptor may be closed. */
  wait(): void {
    while (!this.isIdle()) pause(POLL_MS);
  }

  /** Waits, and throws if any sync has failed. */
  finish(): void {
    this.wait();
    this.waitingBytes = 0;
    if (this.errno !== 0) throw errorOfErrno(this.errno, "the sync failed");
  }
}
