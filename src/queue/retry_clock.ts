// A retry's due time is stored by the wall clock, since it has to outlast its worker. A worker that
// sees that clock go back moves the due times back with it, so that no back-off grows.
import type { JobRows } from "../engine/mod_upkeep.ts";
import { monotonicMs } from "../io/mod.ts";
import type { Log, LogWriter } from "../log/mod.ts";

/** A smaller step may only be a pause between the readings of the two clocks. */
const LEAST_STEP_MS = 1000;

export class RetryClock {
  /** How far the wall clock was ahead of the monotonic one, and where the log ended then. */
  private leadMs: number;
  private serial: number;

  constructor(private readonly log: Log) {
    this.leadMs = this.readLeadMs();
    this.serial = log.end.serial;
  }

  private readLeadMs(): number {
    const { disk } = this.log;
    const steadyMs = monotonicMs(disk);
    return disk.now() - steadyMs;
  }

  /** How far the clock has been set back, or 0. A step is reported until `settle` is called. */
  stepBackMs(): number {
    const leadMs = this.readLeadMs();
    if (this.leadMs - leadMs >= LEAST_STEP_MS) return this.leadMs - leadMs;
    [this.leadMs, this.serial] = [leadMs, this.log.end.serial];
    return 0;
  }

  /** Call it after each commit, with the step that the commit has made up for. */
  settle(stepMs: number): void {
    this.leadMs -= stepMs;
    this.serial = this.log.end.serial;
  }

  /** A row that has been moved gets a new serial, so that no other worker moves it again. */
  moveRetriesBack(writer: LogWriter, rows: JobRows, stepMs: number): void {
    const jobs = rows.list("retrying")
      .filter(({ serial = 0, dueUs = 0 }) => serial < this.serial && dueUs > writer.nowUs)
      .toArray();
    writer.beginGroup(false);
    for (const job of jobs) {
      rows.remove(job);
      const dueUs = Math.max(job.dueUs! - Math.floor(stepMs * 1000), 0);
      rows.put({ ...job, dueUs, serial: job.serial && writer.nextSerial });
    }
    writer.endGroup();
  }
}
