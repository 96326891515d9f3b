// Repairs a page file. It never changes the one that it is given: it writes three new files.
//
//     what is wrong                       what is done                        what is lost
//     a header, or the staging file       a copy, with new headers            nothing
//     the freelist, or a free page        a new tree of the same rows         nothing
//     pages of the tree, or all headers   a new tree, filled in from the log  what the log lacks
//     an open transaction lost records    a new tree without its changes      the rows they named
//     it is from past the log's end       it is moved to the log's end        nothing
//     it is from before the log's start   it is moved to the log's start      the changes between
//     it is from before a gap             a copy, which the log then updates  in doubt: the gap
//     it is from a diverged copy          a new file from the log, if whole   in doubt: every row
import { checkPageFile, isIrreversible } from "../../inspect/mod.ts";
import { type Encryption, PASSTHROUGH } from "../../crypto/mod.ts";
import { lsnRange, WalError } from "../../errors.ts";
import { MIB } from "../../limits.ts";
import { relatePagesToLog } from "../../lineage/mod.ts";
import type { Log, Position } from "../../log/mod.ts";
import { copyOpenPageFile, newPagerStats, PageFile, Pager, readShadow } from "../../pages/mod.ts";
import {
  CIPHER_AT,
  createPageFile,
  EMPTY_TREE,
  LSN_AT,
  NO_BYTES,
  PAGE_BYTES,
  type PageHeader,
  pagePaths,
  storedPageFault,
  u64,
} from "../../pages/mod_header.ts";
import { counted } from "../../units.ts";
import {
  applyChanges,
  type Break,
  breaksAfter,
  describeKey,
  findBreaks,
  type History,
  historyBefore,
  mismatchKind,
  NOWHERE,
  type PageTarget,
  type RedoState,
  startOf,
  type Survey,
  withSurvey,
} from "../../tables/mod.ts";
import { Rebuild } from "./rebuild.ts";
import { type Hole, salvageLeaves, salvageTree } from "./salvage.ts";

export interface LostRange {
  /** Keys of the tree (see `nameKey`), up to but not including `to`. Undefined at either end. */
  from?: Buffer;
  to?: Buffer;
  /** How many rows are gone, if that is known. */
  rows?: number;
  description: string;
}

/** Rows that are kept, and that may be out of date or deleted. */
export interface RowDoubt {
  /** It quotes no key. */
  description: string;
  /** Undefined if it may concern any row. */
  range?: LostRange;
}

export interface PageRepair {
  /** Sentences for people. None if nothing is wrong; then nothing is written. */
  actions: string[];
  lost: LostRange[];
  doubts: RowDoubt[];
  /** The sum of the counts that are known. */
  lostRows: number;
  /** Where the result stands in the log. If that is far back, a checkpoint should follow. */
  position: Position;
}

const CACHE_BYTES = 8 * MIB;

/** Without `directory` it only reports. The files are synced; the caller syncs the directory. */
export function repairPageFile(target: PageTarget, log?: Log, directory?: string): PageRepair {
  const { remedy } = checkPageFile(target);
  return withSurvey(target, (survey) => {
    const job = new RepairJob(target, survey, log, directory);
    const { header } = survey;
    if (!header) return job.withoutHeader();
    const isDiverged = log !== undefined && mismatchKind(log, header) === "diverged";
    if (isDiverged && log.control.releasedSerial === 0) return job.inPlaceOfDiverged(log);
    const irreversible = log !== undefined && !isDiverged && isIrreversible(log, header);
    if (remedy === "freelist" || remedy === "rebuild" || irreversible) {
      return job.fromTree(header, irreversible, remedy === "freelist");
    }
    return job.copy(header, remedy === "headers");
  });
}

class RepairJob {
  private readonly actions: string[] = [];
  private readonly lost: LostRange[] = [];
  private readonly doubts: RowDoubt[] = [];
  private readonly encryption: Encryption;

  constructor(
    private readonly target: PageTarget,
    private readonly survey: Survey,
    private readonly log: Log | undefined,
    private readonly directory: string | undefined,
  ) {
    this.encryption = target.encryption ?? PASSTHROUGH;
  }

  copy(header: PageHeader, newHeaders: boolean): PageRepair {
    const file = this.survey.file!;
    if (newHeaders) {
      const source = file.stagedCount > 0 ? "the double-write file" : "its sound copy";
      this.actions.push(`restore the header of the page file from ${source}`);
    }
    const state = this.reconciled(header);
    if (this.directory !== undefined && this.actions.length > 0) {
      const moved = state === header ? undefined : { state, encryption: this.encryption };
      copyOpenPageFile(this.target.disk, file, this.directory, moved);
    }
    return this.report(state);
  }

  fromTree(header: PageHeader, irreversible: boolean, onlyFreelist: boolean): PageRepair {
    const { log, survey: { pager } } = this;
    const skippedLsn = irreversible ? header.openTransaction!.id : Infinity;
    const kind = log && mismatchKind(log, header, true);
    // The log of a file from past its end lacks changes, and that of a diverged one has others.
    const history = log && (!kind || kind === "gap")
      ? historyBefore(log, header.position.serial, skippedLsn)
      : undefined;
    if (!pager) return !kind && history?.hasAllCursors ? this.fromLog(log!, []) : this.needKey();
    const { leaves: found, holes } = salvageTree(pager, header.root);
    // A leaf that no link proves may be another store's. A whole log makes it needless to guess.
    const isLogWhole = history?.hasAllRows && history.hasAllCursors;
    const leaves = isLogWhole ? found.filter(({ standing }) => standing === "proven") : found;
    const state = this.reconciled(
      irreversible ? { ...header, openTransaction: undefined } : header,
    );
    this.build(header.storeId, state, holes, history, (rebuild) => {
      if (irreversible) rebuild.distrust(log!, header);
      rebuild.copyLeaves(pager, leaves);
      if (history) rebuild.replay(log!, header);
      if (irreversible) rebuild.revert(log!, header);
    });
    this.actions.push(
      irreversible
        ? `take transaction ${header.openTransaction!.id} out of the page file`
        : onlyFreelist
        ? "rebuild the freelist of the page file"
        : `rebuild the page file from its good leaves${log ? " and the log" : ""}`,
    );
    return this.report(state);
  }

  /** The leaves are from some place in the log that is not known, so all of it is redone on them. */
  withoutHeader(): PageRepair {
    const { log, survey: { pager, isForeign }, target } = this;
    const breaks = log ? findBreaks(log) : [];
    if (log?.control.releasedSerial === 0 && breaks.length === 0) return this.fromLog(log, []);
    const { cipher, lsn } = this.readStamps();
    if (!this.encryption.usable || (!target.encryption && cipher !== 0)) this.needKey();
    const found = pager && !isForeign ? salvageLeaves(pager) : { leaves: [], whole: false };
    if (log && found.leaves.length === 0 && !found.whole) return this.fromLog(log, breaks);
    const held = breaks.findLast(({ from }) => from.lsn <= lsn);
    this.doubtBreaks(breaks.filter(({ from }) => from.lsn > lsn));
    const position = held?.to ?? (log ? startOf(log) : NOWHERE);
    if (log && log.control.releasedSerial > 0 && lsn + 1 < log.control.start.lsn) {
      const lsns = lsnRange(lsn + 1, log.control.start.lsn - 1);
      this.doubts.push({ description: `any row or cursor that ${lsns}, since removed, changed` });
    }
    const state = { position, lastChangeLsn: found.leaves.length > 0 ? lsn : 0 };
    const holes = found.whole ? [] : [{ low: NO_BYTES }];
    this.build(target.storeId ?? new Uint8Array(16), state, holes, undefined, (rebuild) => {
      if (pager) rebuild.copyLeaves(pager, found.leaves);
    });
    this.actions.push("rebuild the page file, which has no usable header, from its good leaves");
    return this.report(state);
  }

  /** The log has every change of its own, so none of the other history's rows need be kept. */
  inPlaceOfDiverged(log: Log): PageRepair {
    const shadow = readShadow(log.disk, this.target.paths);
    // Otherwise it may be the log that came from elsewhere.
    if (!shadow || relatePagesToLog(shadow, log) !== "ancestor") {
      const description = "any change to a row or a cursor that only the page file holds, since " +
        "the log has another history";
      this.doubts.push({ description });
    }
    return this.fromLog(log, findBreaks(log));
  }

  /** Makes an empty file at the start of the log, which the next checkpoint fills. */
  private fromLog(log: Log, breaks: Break[]): PageRepair {
    const position = startOf(log);
    this.doubtBreaks(breaks);
    if (log.control.releasedSerial > 0) this.lost.push(lostRange({ low: NO_BYTES }));
    if (this.directory !== undefined) {
      createPageFile(log.disk, this.directory, log.storeId, this.encryption.cipher, position);
    }
    this.actions.push("rebuild the page file from the log");
    return this.report({ position, lastChangeLsn: 0 });
  }

  /** The result counts as sound only after a checkpoint has taken it past these, which needs the key. */
  private doubtBreaks(breaks: Break[]): void {
    if (breaks.length > 0 && !this.encryption.usable) this.needKey();
    for (const { from, to, mayHideRows } of breaks) {
      const place = to.lsn > from.lsn
        ? `at ${lsnRange(from.lsn, to.lsn - 1)}`
        : `before LSN ${to.lsn}`;
      const what = mayHideRows ? "any row or cursor" : "any cursor";
      this.doubts.push({ description: `${what} that was changed in the log's gap ${place}` });
    }
  }

  /** The state moved to within the log, if it lies outside. */
  private reconciled(header: PageHeader): PageHeader {
    const { log } = this;
    const kind = log && mismatchKind(log, header, true);
    if (!log || !kind) return header;
    const keep = (which: string): void => {
      this.actions.push(`keep the rows of the page file, which is ${which}`);
    };
    if (kind === "ahead") {
      keep("from past the end of the log");
      const lastChangeLsn = Math.min(header.lastChangeLsn, log.end.lsn - 1);
      return { ...header, position: log.end, lastChangeLsn };
    }
    if (!this.encryption.usable) this.needKey();
    if (kind === "gap") {
      keep("from before a gap in the log");
      this.doubtBreaks(breaksAfter(log, header));
      return header;
    }
    const position = startOf(log);
    if (kind === "diverged") {
      keep("from a copy that was written to separately, and redo the log on them");
      this.doubts.push({ description: "any row or cursor, which may be as that copy had it" });
    } else if (header.position.serial < position.serial) {
      keep("from before the start of the log");
      const description = "any changes to tables and cursors from " +
        `LSN ${header.position.lsn} until LSN ${position.lsn}`;
      this.lost.push({ description });
    } else return header;
    const lastChangeLsn = Math.min(header.lastChangeLsn, position.lsn - 1);
    return { ...header, position, openTransaction: undefined, lastChangeLsn };
  }

  private build(
    id: Uint8Array,
    state: RedoState,
    holes: Hole[],
    history: History | undefined,
    fill: (to: Rebuild) => void,
  ): void {
    const { directory, encryption, target: { disk } } = this;
    let pager: Pager | undefined;
    let root = EMPTY_TREE;
    if (directory !== undefined) {
      createPageFile(disk, directory, id, encryption.cipher, state.position);
      const file = PageFile.open(disk, pagePaths(directory));
      pager = new Pager(file, encryption, newPagerStats(CACHE_BYTES));
      pager.lsn = Math.max(state.lastChangeLsn, state.position.lsn - 1);
      // The repair has already synced the log, so pages need not wait for it.
      pager.beforeWrite = () => {};
    }
    try {
      const rebuild = new Rebuild(holes, history, disk.now(), (changes) => {
        if (pager) root = applyChanges(pager, root, changes);
      });
      fill(rebuild);
      const { lost, doubts } = rebuild.finish();
      pager?.commit({ ...state, root });
      for (const hole of lost) this.lost.push(lostRange(hole));
      const description = "rows that are kept, but may have been changed or deleted since";
      for (const hole of doubts) this.doubts.push({ description, range: lostRange(hole) });
    } finally {
      pager?.close();
    }
  }

  /** The cipher and the highest LSN of the pages that pass their checksums. */
  private readStamps(): { cipher: number; lsn: number } {
    const { file, pageCount } = this.survey;
    const page = Buffer.alloc(PAGE_BYTES);
    const stamps = { cipher: 0, lsn: 0 };
    for (let id = 1; id < pageCount; id++) {
      if (!file!.read(id, page) || storedPageFault(page, id)) continue;
      stamps.cipher = page[CIPHER_AT];
      stamps.lsn = Math.max(stamps.lsn, Math.min(u64(page, LSN_AT), this.log?.end.lsn ?? 2 ** 52));
    }
    return stamps;
  }

  private needKey(): never {
    const file = this.target.paths.pages;
    const message =
      `${file} is encrypted and cannot be rebuilt without its key; run the repair on ` +
      "its store, with `{ secret }`";
    throw new WalError("key", message, { file });
  }

  private report({ position }: RedoState): PageRepair {
    const { actions, lost, doubts } = this;
    const lostRows = lost.reduce((sum, { rows }) => sum + (rows ?? 0), 0);
    return { actions, lost, doubts, lostRows, position };
  }
}

function lostRange({ low, high, rows }: Hole): LostRange {
  const from = low.length > 0 ? low : undefined;
  const isOneKey = high?.length === low.length + 1 && high.at(-1) === 0 && high.indexOf(low) === 0;
  const count = rows === undefined ? "rows" : counted(rows, "row");
  const description = isOneKey
    ? describeKey(low)
    : !from && !high
    ? `${count}, of any table`
    : `${count} from ${from ? describeKey(from) : "the first key"} ` +
      (high ? `until before ${describeKey(high)}` : "to the last key");
  return { from, to: high, rows, description };
}
