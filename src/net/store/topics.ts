// Which topics a store knows: those with a system row `topic/<name>`, and those with entries.
import { checkName, MAX_NAME_BYTES } from "../../limits.ts";
import { takeCensus, untilSettled } from "../../log/mod.ts";
import { newCursor, readCursor, writeCursor } from "../../engine/mod_upkeep.ts";
import { writeCursors } from "../../queue/mod.ts";
import type { Engine } from "../../engine/mod.ts";
import { Tables } from "../../tables/mod.ts";
import { unknownTopic } from "../server/backend.ts";
import { topicCursorName } from "../protocol/cursor_names.ts";

const TOPIC_PREFIX = "topic/";
/** The value of a row: whether the topic was registered, or only found in the log. */
const FOUND = Buffer.of(0);
const REGISTERED = Buffer.of(1);
const MOST_REMEMBERED = 65_536;

/** Runs a read of the tables once no large transaction is in its way, without blocking. */
export type WhenReadable = <T>(read: () => T | Promise<T>) => Promise<T>;

export class Topics {
  private readonly tables: Tables;
  /** Topics that have a row, which is never deleted, and whether each is known to be registered. */
  private readonly remembered = new Map<string, boolean>();
  /** The topics of the entries below `nextLsn`. */
  private census = { topics: new Set<string>(), nextLsn: 0, generation: 0 };
  private canTakeCensus = true;

  constructor(private readonly engine: Engine, private readonly whenReadable: WhenReadable) {
    this.tables = engine.component(Tables);
  }

  /** The cheap test, for every PUT. False is not final. */
  isKnownRegistered(topic: string): boolean {
    return this.remembered.get(topic) === true;
  }

  /** A topic that only `append` has made is registered here, or nothing would keep a PUT for GET. */
  async prepareForPut(topic: string): Promise<void> {
    await this.require(topic);
    if (!this.isKnownRegistered(topic)) await this.register(topic);
  }

  /** Also makes the GET cursor, so that `drop-consumed` keeps the entries that follow. */
  async register(topic: string): Promise<void> {
    checkName("topic", topic);
    const { engine, engine: { log } } = this;
    const key = TOPIC_PREFIX + topic;
    // The first census may be long, and must not hold up other writers.
    if (this.census.nextLsn === 0) this.topicsWithEntries(true);
    await engine.write(engine.permit(), (writer) => {
      const rows = this.tables.system(writer);
      if (!rows.get(key)?.equals(REGISTERED)) {
        const name = topicCursorName("serve", topic);
        if (!readCursor(log, rows, name)) {
          const position = (this.topicsWithEntries(false).has(topic) ? log.firstLsn : log.end.lsn) -
            1;
          writeCursor(log, rows, { ...newCursor(log, name), position, topic, topicChosen: true });
        }
        rows.put(key, REGISTERED);
      }
    });
    if (log.settings.sync !== "always") await engine.sync();
    this.remember(topic, true);
  }

  /** Throws unless the topic was registered or appended to. */
  async require(topic: string): Promise<void> {
    if (this.remembered.has(topic)) return;
    if (Buffer.byteLength(topic) > MAX_NAME_BYTES) throw unknownTopic(topic);
    const { engine, tables } = this;
    const key = TOPIC_PREFIX + topic;
    const isRegistered = await this.whenReadable(() => tables.systemRow(key)?.equals(REGISTERED));
    if (isRegistered === undefined) {
      if (!this.topicsWithEntries(true).has(topic)) throw unknownTopic(topic);
      // With a row it stays known when retention has taken its last entry. A GET on a full disk
      // comes through here, so the row may use the reserve.
      await writeCursors(engine, "consume", undefined, (writer) => {
        const rows = tables.system(writer);
        if (!rows.get(key)) rows.put(key, FOUND);
      });
    }
    this.remember(topic, isRegistered ?? false);
  }

  /** Notes the topics that have entries, so that they stay known when retention removes those. */
  noteAppended(): void {
    try {
      if (this.canTakeCensus) this.topicsWithEntries(true);
    } catch {
      // A request that meets the damage reports it. Another try every second would only cost time.
      this.canTakeCensus = false;
    }
  }

  async list(): Promise<string[]> {
    const rows = await this.whenReadable(() => this.tables.systemRows(TOPIC_PREFIX));
    const named = rows.map(({ key }) => key.toString("utf8", TOPIC_PREFIX.length));
    return [...new Set([...named, ...this.topicsWithEntries(true)])];
  }

  private remember(topic: string, isRegistered: boolean): void {
    if (this.remembered.size >= MOST_REMEMBERED) this.remembered.clear();
    this.remembered.set(topic, isRegistered);
  }

  /** Reads only what was appended since the last call. Under the write lock the log is fresh. */
  private topicsWithEntries(refresh: boolean): Set<string> {
    const log = refresh ? this.engine.refreshed() : this.engine.log;
    return untilSettled(log, () => {
      const { generation, end } = log;
      if (this.census.generation !== generation) {
        this.census = { topics: new Set(), nextLsn: 0, generation };
      }
      const { census } = this;
      if (census.nextLsn < end.lsn) {
        const { topics } = takeCensus(log, { from: census.nextLsn, byTopic: true });
        for (const topic of topics.keys()) census.topics.add(topic);
        census.nextLsn = end.lsn;
      }
      return census.topics;
    });
  }
}
