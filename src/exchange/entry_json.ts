// Entries as the lines that `replay --json` prints.
import { itemLength, type Run } from "../log/mod.ts";
import { JsonEncoder, jsonString } from "./json/encoder.ts";

/** Above this many entries, what they share is worth turning into bytes once. */
const SHORT_RUN = 4;
const MINUTE_US = 60e6;

export class EntryJson {
  private minute = NaN;
  private minuteText = "";
  private topic = "";
  private topicText = "";

  constructor(private readonly output: JsonEncoder = new JsonEncoder()) {}

  /** As `formatTime`, which is too slow to call for each entry. */
  time(timeUs: number): string {
    const micros = (timeUs % MINUTE_US + MINUTE_US) % MINUTE_US;
    const minute = (timeUs - micros) / MINUTE_US;
    if (minute !== this.minute) {
      this.minute = minute;
      this.minuteText = new Date(minute * 60_000).toISOString().slice(0, -"00.000Z".length);
    }
    const digits = String(1e8 + micros | 0);
    return `"${this.minuteText}${digits.slice(1, 3)}.${digits.slice(3)}Z"`;
  }

  private ending({ expiresUs, dueUs, origin }: Run): string {
    let text = expiresUs === Infinity ? "" : `,"expires":${this.time(expiresUs)}`;
    if (dueUs !== undefined) text += `,"due":${this.time(dueUs)}`;
    if (origin?.principal) text += `,"principal":${jsonString(origin.principal)}`;
    if (origin?.requestId) text += `,"request_id":${jsonString(origin.requestId)}`;
    return `${text}}\n`;
  }

  /** Adds a line for each entry to the output. `opening` takes the place of `{"lsn":1`. */
  add(run: Run, opening?: string): void {
    const { output } = this;
    if (run.topic !== this.topic) this.topicText = jsonString(this.topic = run.topic);
    const middle = `,"time":${this.time(run.timeUs)},"topic":${this.topicText},"data`;
    const middleBytes = run.count > SHORT_RUN ? Buffer.from(middle) : undefined;
    const ending = this.ending(run);
    for (let index = 0, start = 0; index < run.count; index++) {
      const end = start + itemLength(run, index);
      if (opening) output.raw(opening);
      else output.raw('{"lsn":').integer(run.lsn + index);
      if (middleBytes) output.rawBytes(middleBytes);
      else output.raw(middle);
      output.finishField(run.payload, start, end).raw(ending);
      start = end + 1;
    }
  }

  /** The lines of a run, valid until the next call. */
  lines(run: Run): Buffer {
    this.add(run);
    return this.output.take();
  }
}
