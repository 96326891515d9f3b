// Jobs as the library shows them.
import { copyContext, type Engine } from "../engine/mod.ts";
import { type JobState, recordOperation } from "../engine/mod_upkeep.ts";
import type { OperationContext } from "../log/mod.ts";
import { dropJobs, type JobInfo, listJobs, retryJobs } from "../queue/mod.ts";

/**
 * The entries that a cursor has passed and not finished. `Cursors.consume` runs them.
 *
 * ```ts
 * import { Store } from "walctl";
 *
 * await using store = await Store.open("mail");
 * await store.append("to: nobody");
 * await store.cursors.consume("sender", () => Promise.reject("no such user"), { maxAttempts: 1 });
 * for (const { lsn, state } of store.jobs.list("sender")) console.log(lsn, state); // 1 dead
 * await store.jobs.retry("sender", "dead");
 * ```
 */
export class Jobs {
  readonly #engine: Engine;

  /** @internal Use `Store.jobs`. */
  constructor(engine: Engine) {
    this.#engine = engine;
  }

  /** In order of LSN. A long list is read in steps, and shows the changes made in between. */
  list(cursor: string, options: { state?: JobState } = {}): IteratorObject<JobInfo> {
    return listJobs(this.#engine, cursor, options.state);
  }

  /**
   * Makes jobs due now, with no attempts counted: those with these LSNs, or all that are dead. It
   * resolves to their number. If an LSN is not a job, or is running, it changes nothing.
   */
  retry(
    cursor: string,
    jobs: Iterable<number> | "dead",
    context?: OperationContext,
  ): Promise<number> {
    return this.#change("job retry", retryJobs, cursor, jobs, context);
  }

  /** As `retry`, but it forgets the jobs. `missed` means those whose entries have left the log. */
  drop(
    cursor: string,
    jobs: Iterable<number> | "dead" | "missed",
    context?: OperationContext,
  ): Promise<number> {
    return this.#change("job drop", dropJobs, cursor, jobs, context);
  }

  async #change<Word extends string>(
    action: string,
    change: (
      engine: Engine,
      cursor: string,
      jobs: number[] | Word,
      context: OperationContext,
    ) => Promise<number>,
    cursor: string,
    given: Iterable<number> | Word,
    options: OperationContext | undefined,
  ): Promise<number> {
    const [engine, context] = [this.#engine, copyContext(options)];
    const jobs = typeof given === "string" ? given : [...given];
    const work = (): Promise<number> => change(engine, cursor, jobs as number[] | Word, context);
    return await engine.call(
      {},
      () => recordOperation(engine, context, action, `${cursor} ${jobs}`, work),
    );
  }
}
