// Sends a store's entries to the cluster, each once and in order.
//
// 1. An entry is named by its store's id, the history in which it was written, and its LSN. The
//    first two are in its subject, so the last message on a subject says how far that has been sent.
//    This needs no memory here and no duplicate window there.
// 2. A message is sent only when the one before it has been acknowledged, and names that one as the
//    last on its subject. So a stale answer, or a second sender, makes it fail and not repeat.
// 3. Only what is on disk is sent, since a power cut would hand any other LSN out again. The store
//    is looked at before every attempt, so what was erased or has expired meanwhile stays here.
// 4. An entry counts as a duplicate only when its message has been read back and compared.
// 5. An entry that was passed over, and is sent after later ones, goes to a subject of its own:
//    SOURCE-late1, or SOURCE-late2 if that has later ones too. So LSNs rise on every subject.
import type { StoredMsg } from "@nats-io/jetstream";
import { isKind, WalError } from "../../errors.ts";
import { readRuns } from "../../log/mod.ts";
import type { Engine } from "../../engine/mod.ts";
import { skipAdvice } from "../protocol/cursor_names.ts";
import type { Cluster } from "./cluster.ts";
import {
  carries,
  headersOf,
  type Outgoing,
  outgoingOf,
  requireCurrent,
  sourceOf,
} from "./outgoing.ts";
import { SharedCursors } from "./shared_cursors.ts";
import { markOf, ShippedSubject } from "./shipped_subject.ts";

const MOST_REMEMBERED_SUBJECTS = 10_000;
/** How often a subject may turn out to end elsewhere than was read, for one entry. */
const MOST_CONFLICTS = 50;
const CONFLICT_PAUSE_MS = 100;

/**
 * What became of an entry. A `late` one was sent after entries that follow it. An `unconfirmed` one
 * was not sent: the cluster lacks it, but has later ones and may have had this one and removed it.
 */
export type Outcome = "sent" | "late" | "duplicate" | "unconfirmed";

export class Shipper {
  private cursors: SharedCursors;
  private readonly subjects = new Map<string, ShippedSubject>();
  /** For each topic, this store's subjects, with the one that last held an entry first. */
  private readonly subjectNames = new Map<string, string[]>();
  /** The entry whose publish got no answer. If it turns up in the cluster, this run sent it. */
  private inDoubt: Outgoing | undefined;

  /**
   * `cursor` is the name of the store's cursor, for messages. `onUnknown` is told of an entry whose
   * publish got no answer and will not be made again.
   */
  constructor(
    private readonly engine: Engine,
    private readonly cluster: Cluster,
    private readonly cursor: string,
    private readonly onUnknown: (lsn: number) => void,
  ) {
    this.cursors = new SharedCursors(cluster);
  }

  /** Call it after an outage, from which NATS may have come back with other contents. */
  forgetCluster(): void {
    this.cursors = new SharedCursors(this.cluster);
    this.subjects.clear();
    this.subjectNames.clear();
  }

  /** Gives up on finding out what became of the entry in doubt, if there is one. */
  abandonDoubt(): void {
    if (this.inDoubt) this.onUnknown(this.inDoubt.lsn);
    this.inDoubt = undefined;
  }

  /** Does so if the store has dropped that entry, since it will then not be offered again. */
  abandonDoubtIfDropped(): void {
    if (!this.inDoubt) return;
    const { lsn } = this.inDoubt;
    const log = this.engine.refreshed();
    const [run] = readRuns(log, { from: lsn, to: lsn, onGap() {} });
    if (!run || !this.isInDoubt(outgoingOf(run, log))) this.abandonDoubt();
  }

  private isInDoubt({ source, lsn }: Outgoing): boolean {
    return this.inDoubt?.source === source && this.inDoubt.lsn === lsn;
  }

  /** Throws `StaleEntry` if the store has changed since the entry was read. */
  async send(entry: Outgoing): Promise<Outcome> {
    const { engine } = this;
    if (!this.isInDoubt(entry)) this.abandonDoubt();
    if (engine.log.head.durable.lsn <= entry.lsn) await engine.sync();
    for (let conflicts = 0;; conflicts++) {
      try {
        const outcome = await this.place(entry);
        this.inDoubt = undefined;
        return outcome;
      } catch (error) {
        if (!isKind(error, "condition") || conflicts === MOST_CONFLICTS) {
          throw this.explain(error, entry);
        }
      }
      await engine.log.disk.sleep(CONFLICT_PAUSE_MS);
    }
  }

  private async place(entry: Outgoing): Promise<Outcome> {
    if (entry.mayBeRenamed && await this.isOnAnySubject(entry)) return this.foundThere(entry);
    let mayBeRemoved = false;
    for (let lateness = 0;; lateness++) {
      const source = lateness === 0 ? entry.source : `${entry.source}-late${lateness}`;
      const subject = await this.subject(this.cluster.subjects.entry(entry.topic, source), entry);
      if (subject.last.lsn < entry.lsn) {
        if (mayBeRemoved) return "unconfirmed";
        if (!await this.publish(entry, subject, source)) return this.foundThere(entry);
        return lateness === 0 ? "sent" : "late";
      }
      const found = await subject.find(entry.lsn);
      mayBeRemoved ||= found === "thinned";
      if (typeof found === "string") continue;
      if (!carries(found, entry)) throw this.notOurs(found);
      return this.foundThere(entry);
    }
  }

  private foundThere(entry: Outgoing): Outcome {
    return this.isInDoubt(entry) ? "sent" : "duplicate";
  }

  private async isOnAnySubject(entry: Outgoing): Promise<boolean> {
    const names = await this.subjectsOfStore(entry.topic);
    for (const [index, name] of names.entries()) {
      const subject = await this.subject(name, entry);
      const found = subject.last.lsn >= entry.lsn && await subject.find(entry.lsn);
      if (typeof found !== "object" || !carries(found, entry)) continue;
      names.unshift(...names.splice(index, 1));
      return true;
    }
    return false;
  }

  private async subjectsOfStore(topic: string): Promise<string[]> {
    const { cluster, cluster: { subjects }, subjectNames } = this;
    if (!subjectNames.has(topic)) {
      const { state } = await cluster.info(subjects.entryStream, subjects.entry(topic, "*"));
      const prefix = subjects.entry(topic, this.engine.log.control.storeId);
      if (subjectNames.size >= MOST_REMEMBERED_SUBJECTS) subjectNames.clear();
      const names = Object.keys(state.subjects ?? {}).filter((name) => name.startsWith(prefix));
      subjectNames.set(topic, names);
    }
    return subjectNames.get(topic)!;
  }

  /** Reads the subject's last message, unless that is known. */
  private async subject(name: string, { topic }: Outgoing): Promise<ShippedSubject> {
    const { cluster, subjects } = this;
    if (subjects.has(name)) return subjects.get(name)!;
    await this.cursors.register(topic);
    const last = await cluster.lastMessage(cluster.subjects.entryStream, name);
    if (last && !this.couldHaveSent(last)) throw this.notOurs(last);
    if (subjects.size >= MOST_REMEMBERED_SUBJECTS) subjects.clear();
    const subject = new ShippedSubject(cluster, name, markOf(last));
    subjects.set(name, subject);
    return subject;
  }

  /** A store that was copied as plain files hands out the same names for other entries. */
  private couldHaveSent(message: StoredMsg): boolean {
    const log = this.engine.refreshed();
    const { lsn } = markOf(message);
    if (!Number.isSafeInteger(lsn) || lsn < 1) return false;
    const source = message.subject.split(".").at(-1)!.replace(/-late\d+$/, "");
    if (sourceOf(log.control, lsn) !== source) return true;
    for (const run of readRuns(log, { from: lsn, to: lsn, includeExpired: true, onGap() {} })) {
      return carries(message, outgoingOf(run, log));
    }
    return lsn < log.end.lsn;
  }

  /** Resolves to false if the cluster turns out to have the entry. */
  private async publish(entry: Outgoing, subject: ShippedSubject, source: string) {
    const { cluster, cluster: { subjects: { entryStream } } } = this;
    const id = `${source}-${entry.lsn}`;
    // Whatever goes wrong, the subject's last message has to be read again.
    this.subjects.delete(subject.name);
    for (let msgID = id;;) {
      const { seq, duplicate } = await cluster.publish(entryStream, subject.name, entry.data, {
        msgID,
        expect: { lastSubjectSequence: subject.last.sequence },
        headers: headersOf(entry),
        beforeAttempt: () => requireCurrent(entry, this.engine.refreshed()),
        onDoubt: () => this.inDoubt = entry,
      });
      if (!duplicate) {
        subject.last = { sequence: seq, lsn: entry.lsn };
        this.subjects.set(subject.name, subject);
        return true;
      }
      const earlier = await cluster.messageAt(entryStream, seq);
      if (earlier?.subject === subject.name && carries(earlier, entry)) return false;
      if (earlier) throw this.notOurs(earlier);
      // JetStream remembers the id of a message that has been purged.
      msgID = `${id}-after-${seq}`;
    }
  }

  private notOurs({ seq, subject }: StoredMsg): WalError {
    const { path } = this.engine.log;
    const message = `message ${seq} on ${subject} is not an entry of ${path}, so the store ` +
      "was copied or put back without `walctl restore`; ship it with another `{ stream }`";
    return new WalError("damaged", message, { file: path });
  }

  private explain(error: unknown, { lsn, data }: Outgoing): unknown {
    if (isKind(error, "condition")) {
      const message = `cannot send LSN ${lsn}, because its subject keeps changing; ` +
        "stop whatever else ships this store, or a copy of it";
      return new WalError("system", message, { cause: error, lsn });
    }
    if (!isKind(error, "limit")) return error;
    const message = `the entry at LSN ${lsn} has ${data.length} bytes, which is more than NATS ` +
      `takes; raise its max_payload or, ${skipAdvice(this.engine.log.path, this.cursor, lsn)}`;
    return new WalError("limit", message, { cause: error, lsn });
  }
}
