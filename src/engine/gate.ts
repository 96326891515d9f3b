import { WalError } from "../errors.ts";
import { checkName } from "../limits.ts";
import type { Log, OperationContext, WritePermit } from "../log/mod.ts";

const ANONYMOUS = { origin: undefined } as WritePermit;

/** The only maker of write permits. It refuses a store that is read-only, closed, poisoned or damaged. */
export class WriteGate {
  closed = false;
  private poisonedBy: unknown;
  private damage: { error: WalError; generation: number } | undefined;

  constructor(private readonly log: Log) {}

  get isPoisoned(): boolean {
    return this.poisonedBy !== undefined;
  }

  poison(error: unknown): void {
    this.poisonedBy ??= error;
  }

  /** Remembers damage that a read has met, until a repair replaces the files. */
  noteDamage(error: WalError): void {
    this.damage = { error, generation: this.log.generation };
  }

  closedError(): WalError {
    const file = this.log.path;
    return new WalError("closed", `${file} is closed; open it again`, { file });
  }

  checkOpen(): void {
    if (this.closed) throw this.closedError();
  }

  checkPoison(): void {
    const cause = this.poisonedBy;
    if (cause === undefined) return;
    const { path } = this.log;
    const message = `${path} takes no more writes until it is opened again, after this failure: ` +
      (cause as Error).message;
    throw new WalError("poisoned", message, { ...cause, file: path, cause });
  }

  permit(context?: OperationContext): WritePermit {
    const { log } = this;
    this.checkOpen();
    this.checkPoison();
    if (log.readOnly) {
      throw new WalError("read-only", `${log.path} was opened read-only`, { file: log.path });
    }
    if (log.damage || this.damage) {
      log.load(false);
      if (this.damage?.generation !== log.generation) this.damage = undefined;
      if (log.damage || this.damage) throw log.damage ?? this.damage!.error;
    }
    if (context?.principal === undefined && context?.requestId === undefined) return ANONYMOUS;
    const { principal, requestId } = context;
    if (principal !== undefined) checkName("principal", principal);
    if (requestId !== undefined) checkName("request id", requestId);
    return { origin: { principal, requestId } } as WritePermit;
  }
}
