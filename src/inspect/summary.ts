// A summary of a store. It reads indexes where there are any, so it is cheap and checks little.
import { isKind, type WalError } from "../errors.ts";
import { listIfPresent } from "../io/mod.ts";
import { FORMAT_VERSION } from "../limits.ts";
import {
  type Control,
  Damage,
  formatOf,
  FRAME_HEADER_BYTES,
  GAP,
  type Gap,
  type Log,
  QUARANTINE,
  SEAL,
  Segment,
  type SegmentName,
  stepThrough,
  takeCensus,
  untilSettled,
  WAL,
  Walker,
} from "../log/mod.ts";
import { checkpointLsn, PAGE_BYTES, type PageHeader } from "../pages/mod_header.ts";
import { type CursorInfo, describeCursors } from "../queue/mod.ts";
import {
  currentPlan,
  CURSOR_PREFIX,
  decodeOperations,
  type Hold,
  OPERATION_PREFIX,
} from "../engine/mod_upkeep.ts";
import { Engine } from "../engine/mod.ts";
import {
  BLOCK_SPACE,
  countRows,
  orDamage,
  type PageTarget,
  pastPrefix,
  rangeOf,
  TABLE_KEYS,
  Tables,
  TreeScan,
  withSurvey,
} from "../tables/mod.ts";
import { checkFiles } from "./check_files.ts";
import { checkTail, gapOf, segmentBytes } from "./check_log.ts";
import { Findings, problemAt, problemOf } from "./problem.ts";
import { type CheckTarget, hasPages, withPages } from "../source/mod.ts";

export interface SegmentSummary {
  file: string;
  sequence: number;
  firstLsn: number;
  /** Below `firstLsn` if it holds no LSN. */
  lastLsn: number;
  bytes: number;
  sealed: boolean;
}

export interface LogSummary {
  control: Control;
  firstLsn: number;
  lastLsn: number;
  durableLsn: number;
  entries: number;
  segments: SegmentSummary[];
  /** Empty without the key. */
  topics: { name: string; entries: number; bytes: number }[];
  gaps: Gap[];
}

export interface Summary {
  formatVersion: number;
  /** Of segments and pages. */
  bytes: number;
  /** False if content is encrypted and there is no key. */
  contentRead: boolean;
  log?: LogSummary;
  pages?: PageHeader;
  /** These three are empty without the key. */
  tables: { name: string; rows: number }[];
  blocks: number;
  cursors: CursorInfo[];
  /** Who erased, trimmed or re-keyed. Undefined without the key. */
  operations?: ReturnType<typeof decodeOperations>;
  checkpointLsn?: number;
  /** Why the oldest segment cannot go yet. */
  oldestHeldBy?: { reason: string; message: string };
  quarantine: { files: number; bytes: number };
  /** Only what was met on the way. `verify` reads everything. */
  findings: Findings;
}

/** The seal says where a segment ends, which the next one's name does not if one between is missing. */
function lsnAfter(log: Log, name: SegmentName, next: SegmentName | undefined): number {
  const bound = next?.firstLsn ?? log.end.lsn;
  if ((next?.sequence ?? log.end.sequence + 1) === name.sequence + 1) return bound;
  const file = log.openFile(`${WAL}/${name.name}`, "read");
  const segment = file && new Segment(file);
  try {
    const last = segment?.frameAt(Math.max(0, segment.size - FRAME_HEADER_BYTES), segment.size);
    return last?.kind === SEAL ? last.firstLsn : bound;
  } finally {
    segment?.close();
  }
}

export function listSegments(log: Log): SegmentSummary[] {
  return log.segments().map((name, index, names) => ({
    file: log.segmentPath(name),
    sequence: name.sequence,
    firstLsn: name.firstLsn,
    lastLsn: lsnAfter(log, name, names[index + 1]) - 1,
    bytes: segmentBytes(log, name),
    sealed: name.sequence < log.head.sequence || log.head.sealed,
  }));
}

export function listGaps(log: Log): Gap[] {
  const gaps: Gap[] = [];
  const walker = new Walker(log, { skip: (zone) => zone.gaps === 0 });
  stepThrough(walker, () => {
    const frame = walker.next();
    const gap = frame?.kind === GAP ? gapOf(log, frame) : undefined;
    if (gap && (gap.lastLsn >= Math.max(gap.firstLsn, log.firstLsn) || !gap.confirmed)) {
      gaps.push(gap);
    }
    return frame !== undefined;
  }, () => {}); // The census has reported the same damage.
  return gaps;
}

function summarizeLog(log: Log, findings: Findings): LogSummary {
  const onDamage = (damage: Damage): void => findings.problem(problemOf(damage));
  const { entries, topics } = takeCensus(log, { byTopic: true, onDamage });
  checkTail(log, findings);
  return {
    control: log.control,
    firstLsn: log.firstLsn,
    lastLsn: log.end.lsn - 1,
    durableLsn: (log.storedHead ? log.head.durable : log.end).lsn - 1,
    entries,
    segments: listSegments(log),
    topics: [...topics].map(([name, totals]) => ({ name, ...totals }))
      .sort((a, b) => a.name < b.name ? -1 : 1),
    gaps: listGaps(log),
  };
}

function describeHold(engine: Engine, cursors: CursorInfo[]): Summary["oldestHeldBy"] {
  const { released, hold } = currentPlan(engine);
  if (released.length > 0) return { reason: "nothing", message: "can go at the next checkpoint" };
  const slowest = cursors.toSorted((a, b) => a.position - b.position)[0];
  const messages: Record<Hold, string> = {
    entries: "stays for its entries, until a trim or a retention setting releases them",
    cursor: `stays for the cursor ${JSON.stringify(slowest?.name)}, which has not consumed it all`,
    application: "stays for the application",
    tables: "stays for table changes, until the next checkpoint",
    archive: "stays until a checkpoint has archived it",
    empty: "is the active one",
  };
  return hold && { reason: hold === "empty" ? "active" : hold, message: messages[hold] };
}

function addFailure(error: WalError, path: string, findings: Findings): void {
  const { kind, code = kind, file = path, offset, message } = error;
  const found = error instanceof Damage ? problemOf(error) : { kind: code, file, offset, message };
  if (kind === "read-only") findings.warn(found);
  else if (!findings.problems.some((known) => known.file === file)) findings.problem(found);
}

/** What keeps the tables from being read is a finding, and the rest of the summary stands. */
function addTables({ log, kind }: CheckTarget, summary: Summary): void {
  const { findings } = summary;
  const engine = new Engine(log!);
  const tables = engine.component(Tables);
  try {
    if (summary.contentRead) {
      summary.tables = tables.listTables();
      summary.blocks = tables.count(BLOCK_SPACE);
      summary.cursors = tables.readSystem((system) =>
        describeCursors(log!, system.scan(CURSOR_PREFIX), () => {}, system)
      );
      summary.operations = decodeOperations(tables.systemRows(OPERATION_PREFIX));
    }
    if (kind === "store") summary.oldestHeldBy = describeHold(engine, summary.cursors);
  } catch (error) {
    if (isKind(error, "key") && !summary.contentRead) return;
    if (!isKind(error, "damaged") && !isKind(error, "read-only")) throw error;
    addFailure(error, log!.path, findings);
  } finally {
    tables.close();
  }
}

/** A page file by itself has no log to add to it, so its tables are those of its tree. */
function addLoneTables(target: PageTarget, summary: Summary): void {
  const failure = withSurvey(target, ({ pager, header }) =>
    pager && orDamage(() => {
      const { root } = header!;
      const now = target.disk.now();
      const request = { ...TABLE_KEYS, skip: 0, reverse: false, now, keysOnly: true };
      for (let row; (row = new TreeScan(pager, root, request).next());) {
        const space = row.key.subarray(0, 1 + row.key[0]);
        summary.tables.push({
          name: space.toString("utf8", 1),
          rows: countRows(pager, root, rangeOf(space), now),
        });
        // Keys out of order must not turn the walk back.
        if (Buffer.compare(row.key, request.low) < 0) break;
        request.low = pastPrefix(space);
      }
      summary.blocks = countRows(pager, root, rangeOf(BLOCK_SPACE), now);
    }));
  if (failure) addFailure(failure, target.paths.pages, summary.findings);
}

function measureQuarantine({ disk, layout }: Log): Summary["quarantine"] {
  const directory = layout.pathOf(QUARANTINE);
  const names = listIfPresent(disk, directory);
  const bytes = names.reduce(
    (sum, name) => sum + (disk.stat(`${directory}/${name}`)?.size ?? 0),
    0,
  );
  return { files: names.length, bytes };
}

async function addPages(subject: CheckTarget, summary: Summary): Promise<void> {
  await withPages(subject, (target) => {
    const { header, headerFault } = withSurvey(target, (survey) => ({ ...survey }));
    const { findings } = summary;
    if (!header) {
      findings.problem(
        problemAt("page-header", target.paths.pages, undefined, `it ${headerFault}`),
      );
      return;
    }
    summary.pages = header;
    summary.checkpointLsn = checkpointLsn(header);
    summary.bytes += header.pageCount * PAGE_BYTES;
    if (subject.log) return addTables(subject, summary);
    summary.contentRead = header.cipher === 0;
    addLoneTables(target, summary);
  });
}

export async function summarize(subject: CheckTarget): Promise<Summary> {
  const { log, kind } = subject;
  const summary: Summary = {
    formatVersion: log ? formatOf(log.control) : FORMAT_VERSION,
    bytes: 0,
    contentRead: log?.encryption.usable ?? true,
    tables: [],
    blocks: 0,
    cursors: [],
    quarantine: { files: 0, bytes: 0 },
    findings: new Findings(),
  };
  if (log && kind !== "pages") {
    summary.log = untilSettled(log, () => summarizeLog(log, summary.findings = new Findings()));
    summary.bytes = summary.log.segments.reduce((sum, { bytes }) => sum + bytes, 0);
  }
  if (kind === "store") {
    checkFiles(subject, summary.findings);
    summary.quarantine = measureQuarantine(log!);
  }
  if (hasPages(subject)) await addPages(subject, summary);
  return summary;
}
