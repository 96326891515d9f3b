// Several workers of every kind on one cursor, with producers, kills, power cuts and an operator.
// A seed decides all of it but the timeouts. What it checks:
//
// 1. No job starts before it is due, while it is running elsewhere, or after it is recorded as done.
// 2. No job starts more often than `maxAttempts` allows, and a finished one has its effect once.
// 3. In the end every job is done or dead, and a dead one still has its data.
import assert from "node:assert/strict";
import { once } from "node:events";
import { MemoryDisk, Store } from "../../../src/mod.ts";
import { Dice } from "../dice.ts";

const PATH = "/jobs";
const CURSOR = "workers";
const MAX_ATTEMPTS = 4;
/** Timeouts run on the real clock, so any job may meet one on a busy machine. */
const TIMEOUT_MS = 10;

type Kind = "easy" | "flaky" | "hopeless" | "hangs" | "transactional";
const KINDS: Kind[] = [
  "easy",
  "easy",
  "easy",
  "flaky",
  "hopeless",
  "transactional",
  "transactional",
];

interface Job {
  data: string;
  kind: Kind;
  dueMs: number;
  runningIn?: Process;
  /** The number of its latest attempt that was counted in the store. */
  attempt: number;
  hasSucceeded: boolean;
  isRecordedDone: boolean;
  isDropped: boolean;
}

interface Process {
  disk: MemoryDisk;
  isAlive: boolean;
  ended: Promise<void>;
}

const turn = () => new Promise((resolve) => setImmediate(resolve));

class Simulation {
  private readonly random;
  private readonly secret;
  private readonly jobs = new Map<number, Job>();
  private readonly workers = new Set<Process>();
  private readonly violations: unknown[] = [];
  /** The jobs of the append that is under way. */
  private expected: Job[] = [];
  private readonly settings;
  private disk: MemoryDisk;
  private store: Store;

  constructor(seed: number) {
    this.random = new Dice(seed);
    this.disk = new MemoryDisk({ seed });
    const limit = seed % 2 === 0 && { maxSize: 32768, whenFull: "refuse" };
    this.settings = { dropConsumed: true, segmentSize: 8192, autoCheckpoint: 16384, ...limit };
    this.secret = seed % 3 === 0 ? { key: new Uint8Array(32).fill(7) } : undefined;
  }

  private open(disk: MemoryDisk): Promise<Store> {
    const { secret, settings } = this;
    return Store.open(PATH, { disk, secret, settings, waitMs: 3_600_000 });
  }

  async run(steps: number): Promise<{ jobs: number; dead: number }> {
    this.store = await this.open(this.disk.spawn());
    await this.store.cursors.set(CURSOR, 0);
    for (let step = 0; step < steps && this.violations.length === 0; step++) await this.step();
    await Promise.all(Array.from(this.workers, ({ ended }) => ended));
    this.disk.setTime(this.disk.now() + 3_600_000);
    await this.startWorker({ jobs: 4, maxAttempts: MAX_ATTEMPTS, timeoutMs: TIMEOUT_MS }).ended;
    if (this.violations.length > 0) throw this.violations[0];
    return await this.checkEnd();
  }

  private async step(): Promise<void> {
    const { random } = this;
    const dice = random.below(100);
    if (dice < 30) await this.produce();
    else if (dice < 55 && this.workers.size < 3) this.startWorker(this.randomOptions());
    else if (dice < 63 && this.workers.size > 0) this.kill(random.pick([...this.workers]));
    else if (dice < 65) await this.cutPower();
    else if (dice < 68) await this.store.checkpoint();
    else if (dice < 72) await this.operate();
    else if (dice < 85) this.noteDone();
    for (let turns = random.below(4); turns > 0; turns--) await turn();
    this.disk.setTime(this.disk.now() + random.below(40));
  }

  private async produce(): Promise<void> {
    const { random, disk } = this;
    const kind = random.below(40) === 0 ? "hangs" : random.pick(KINDS);
    const delayMs = random.below(3) === 0 ? 1 + random.below(3000) : 0;
    const dueMs = disk.now() + delayMs;
    const texts = Array.from({ length: 1 + random.below(4) }, () => `${kind} ${random.below(1e9)}`);
    // A worker may start a job before the append's promise has resolved.
    const fresh = { kind, dueMs, attempt: 0, hasSucceeded: false, isRecordedDone: false };
    this.expected = texts.map((data) => ({ ...fresh, data, isDropped: false }));
    const options = { delayMs, dedupe: random.chance(0.3) ? texts[0] : undefined };
    const append = () => this.store.appendBatch(texts, options);
    let range;
    try {
      range = await append();
    } catch (error) {
      if (error.code === "full") return;
      throw error;
    }
    for (const [index, job] of this.expected.entries()) this.jobs.set(range.firstLsn + index, job);
    if (options.dedupe) assert.equal((await append()).firstLsn, range.firstLsn);
  }

  private randomOptions(): object {
    const { random } = this;
    const counted = { maxAttempts: MAX_ATTEMPTS, backoffMs: 1 + random.below(200) };
    const jobs = 1 + random.below(4);
    const pool = { jobs, ...counted };
    return { ...random.pick([pool, pool, { jobs }, counted, {}]), timeoutMs: TIMEOUT_MS };
  }

  private startWorker(options): Process {
    const worker = { disk: this.disk.spawn(), isAlive: true } as Process;
    const work = async () => {
      await using store = await this.open(worker.disk);
      const handle = (entry, attempt) => this.handle(worker, store, options, entry, attempt);
      await store.cursors.consume(CURSOR, handle, options);
    };
    worker.ended = work().catch((error) => {
      const isOfJob = error.message === "job failed" || error.code === "timeout";
      if (worker.isAlive && !isOfJob) this.violations.push(error);
    }).finally(() => this.workers.delete(worker));
    this.workers.add(worker);
    return worker;
  }

  private check(holds: boolean, message: string): void {
    if (!holds) this.violations.push(new Error(message));
  }

  private async handle(worker: Process, store: Store, options, { lsn, data }, attempt) {
    if (!worker.isAlive) throw new Error("job failed");
    const job = this.jobs.get(lsn) ?? this.expected.find((job) => job.data === `${data}`);
    const isCounted = options.jobs !== undefined || options.maxAttempts !== undefined;
    this.check(job.data === `${data}`, `job ${lsn} has the wrong data`);
    this.check(this.disk.now() >= job.dueMs, `job ${lsn} ran early`);
    this.check(!job.runningIn?.isAlive, `job ${lsn} ran twice at once`);
    this.check(!job.isRecordedDone && !job.isDropped, `job ${lsn} ran after it was finished`);
    this.check(attempt.number <= (options.maxAttempts ?? Infinity), `job ${lsn} ran too often`);
    this.check(!isCounted || attempt.number > job.attempt, `an attempt at ${lsn} was not counted`);
    if (isCounted) job.attempt = attempt.number;
    job.runningIn = worker;
    try {
      for (let turns = this.random.below(3); turns > 0; turns--) await turn();
      if (job.kind === "hangs" && !attempt.signal.aborted) await once(attempt.signal, "abort");
      const fails = job.kind === "hopeless" || (job.kind === "flaky" && this.random.below(2) === 0);
      if (fails || job.kind === "hangs" || !worker.isAlive) throw new Error("job failed");
      if (job.kind !== "transactional") return void (job.hasSucceeded = true);
      await store.transaction((transaction) => {
        const count = Number(transaction.get("effects", String(lsn)) ?? 0);
        transaction.put("effects", String(lsn), String(count + 1));
        if (isCounted) transaction.finishJob(CURSOR, lsn);
        else transaction.moveCursor(CURSOR, lsn);
      });
      job.isRecordedDone = true;
    } finally {
      if (job.runningIn === worker) job.runningIn = undefined;
    }
  }

  private kill(worker: Process): void {
    worker.isAlive = false;
    worker.disk.kill();
    this.workers.delete(worker);
  }

  private async cutPower(): Promise<void> {
    const rebooted = this.disk.crash(this.random.below(1e6));
    for (const worker of this.workers) this.kill(worker);
    await this.store.close();
    this.disk = rebooted;
    this.store = await this.open(rebooted.spawn());
  }

  private async operate(): Promise<void> {
    const [dead] = this.store.jobs.list(CURSOR, { state: "dead" });
    if (!dead) return;
    const job = this.jobs.get(dead.lsn);
    job.attempt = 0;
    job.isDropped = this.random.below(2) === 0;
    await this.store.jobs[job.isDropped ? "drop" : "retry"](CURSOR, [dead.lsn]);
  }

  /** A job that the cursor has passed and no longer lists is recorded as done. */
  private noteDone(): void {
    const [{ position }] = this.store.cursors.list();
    const listed = new Set(this.store.jobs.list(CURSOR).map(({ lsn }) => lsn));
    for (const [lsn, job] of this.jobs) {
      if (lsn > position || listed.has(lsn) || job.isDropped) continue;
      job.isRecordedDone = true;
      this.check(job.hasSucceeded || job.kind === "transactional", `job ${lsn} was lost`);
    }
  }

  private async checkEnd(): Promise<{ jobs: number; dead: number }> {
    await this.store.checkpoint();
    this.noteDone();
    if (this.violations.length > 0) throw this.violations[0];
    const left = new Map(this.store.jobs.list(CURSOR).map((job) => [job.lsn, job]));
    for (const [lsn, job] of this.jobs) {
      const listed = left.get(lsn);
      if (listed) assert.deepEqual([listed.state, `${listed.data}`], ["dead", job.data]);
      else assert.ok(job.isRecordedDone || job.isDropped, `job ${lsn} did not end`);
      const effects = Number(this.store.table("effects").get(String(lsn)) ?? 0);
      assert.equal(effects, Number(job.kind === "transactional" && job.isRecordedDone));
    }
    assert.equal(this.store.cursors.list()[0].lag, 0);
    assert.deepEqual(this.store.entries().toArray(), []);
    await this.store.close();
    return { jobs: this.jobs.size, dead: left.size };
  }
}

export async function simulateWorkers(seed: number, steps: number) {
  try {
    return await new Simulation(seed).run(steps);
  } catch (error) {
    error.message = `seed ${seed}: ${error.message}`;
    throw error;
  }
}
