// Repairs a page file. It never changes the one that it is given: it writes three new files.
//
//     what is wrong                       what is done                        what is lost
//     a header, or the staging file       a copy, with new headers            nothing
//     the freelist, or a free page        a new tree of the same rows         nothing
//     pages of the tree, or all headers   a new tree, filled in from the log  what the log lacks
//     an open transaction lost records    a new tree without its changes      the rows they named
//     it is from past the log's end       it is moved to the log's end        nothing
//     it is from before the log's start   it is moved to the log's start      the changes between
import { PASSTHROUGH, type Sealer } from "../crypto/sealer.ts";
import { WalError } from "../errors.ts";
import { MIB } from "../limits.ts";
import type { Log } from "../log/log.ts";
import type { Position } from "../log/position.ts";
import { copyOpenPageFile } from "../pages/copy.ts";
import { createPageFile, pagePaths } from "../pages/create.ts";
import { NO_BYTES, u64 } from "../pages/fields.ts";
import { EMPTY_TREE, type PageHeader } from "../pages/header.ts";
import { CIPHER_AT, LSN_AT, PAGE_BYTES, storedPageFault } from "../pages/page.ts";
import { PageFile } from "../pages/page_file.ts";
import { newPagerStats, Pager } from "../pages/pager.ts";
import { counted } from "../units.ts";
import { checkPageFile, type PageProblem } from "./check.ts";
import { describeKey } from "./keys.ts";
import { mismatch, pageTargetOf } from "./location.ts";
import { historyBefore, PAST_DAMAGE, Rebuild } from "./rebuild.ts";
import { analyse, type Standing } from "./replay.ts";
import { type Hole, salvageLeaves, salvageTree } from "./salvage.ts";
import { NOWHERE, type PageTarget, type Survey, withSurvey } from "./survey.ts";
import { applyChanges } from "./tree_apply.ts";

export interface LostRange {
  /** Keys of the tree (see `nameKey`), up to but not including `to`. Undefined at either end. */
  from?: Buffer;
  to?: Buffer;
  /** How many rows are gone, if that is known. */
  rows?: number;
  description: string;
}

export interface PageRepair {
  /** Sentences for people. None if nothing is wrong; then nothing is written. */
  actions: string[];
  lost: LostRange[];
  /** The sum of the counts that are known. */
  lostRows: number;
  /** Where the result stands in the log. If that is far back, a checkpoint should follow. */
  position: Position;
}

const CACHE_BYTES = 8 * MIB;

function isIrreversible(log: Log, header: PageHeader): boolean {
  return header.openTransaction !== undefined && log.sealer.usable &&
    analyse(log, header, PAST_DAMAGE).irreversible;
}

/** What is wrong between a store's page file and its log, which neither shows by itself. */
export function checkPagesAgainstLog(log: Log): PageProblem[] {
  const target = pageTargetOf(log);
  const file = target.paths.pages;
  const header = withSurvey(target, (survey) => survey.header);
  if (!header) return [];
  const reason = mismatch(log, header);
  if (reason) return [{ kind: "page-position", file, offset: 0, message: `${file} ${reason}` }];
  if (!isIrreversible(log, header)) return [];
  const message = `${file} holds a part of transaction ${header.openTransaction!.id}, whose ` +
    "records are lost";
  return [{ kind: "transaction-lost", file, offset: 0, message }];
}

/** Without `directory` it only reports. The files are synced; the caller syncs the directory. */
export function repairPageFile(target: PageTarget, log?: Log, directory?: string): PageRepair {
  const { remedy } = checkPageFile(target);
  return withSurvey(target, (survey) => {
    const job = new RepairJob(target, survey, log, directory);
    const { header } = survey;
    if (!header) return job.withoutHeader();
    const irreversible = log !== undefined && isIrreversible(log, header);
    if (remedy === "freelist" || remedy === "rebuild" || irreversible) {
      return job.fromTree(header, irreversible, remedy === "freelist");
    }
    return job.copy(header, remedy === "headers");
  });
}

class RepairJob {
  private readonly actions: string[] = [];
  private readonly lost: LostRange[] = [];
  private readonly sealer: Sealer;

  constructor(
    private readonly target: PageTarget,
    private readonly survey: Survey,
    private readonly log: Log | undefined,
    private readonly directory: string | undefined,
  ) {
    this.sealer = target.sealer ?? PASSTHROUGH;
  }

  copy(header: PageHeader, newHeaders: boolean): PageRepair {
    const file = this.survey.file!;
    if (newHeaders) {
      const source = file.stagedCount > 0 ? "the double-write file" : "its sound copy";
      this.actions.push(`restore the header of the page file from ${source}`);
    }
    const state = this.reconciled(header);
    if (this.directory !== undefined && this.actions.length > 0) {
      const moved = state === header ? undefined : { state, sealer: this.sealer };
      copyOpenPageFile(this.target.disk, file, this.directory, moved);
    }
    return this.report(state);
  }

  fromTree(header: PageHeader, irreversible: boolean, onlyFreelist: boolean): PageRepair {
    const { log, survey: { pager } } = this;
    if (!pager) return this.fromLogAlone(header.position.lsn) ?? this.needKey();
    const { leaves, holes } = salvageTree(pager, header.root);
    const state = this.reconciled(
      irreversible ? { ...header, openTransaction: undefined } : header,
    );
    this.build(header.storeId, state, holes, (rebuild) => {
      if (irreversible) rebuild.distrust(log!, header);
      rebuild.copyLeaves(pager, leaves);
      if (log && !mismatch(log, header)) rebuild.replay(log, header);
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
    const whole = this.fromLogAlone(Infinity);
    if (whole) return whole;
    const { cipher, lsn } = this.readStamps();
    if (!this.sealer.usable || (!target.sealer && cipher !== 0)) this.needKey();
    const found = pager && !isForeign ? salvageLeaves(pager) : { leaves: [], whole: false };
    const before = found.leaves.length > 0 ? lsn + 1 : Infinity;
    const position = log ? historyBefore(log, before).from : NOWHERE;
    const state = { position, lastChangeLsn: before === Infinity ? 0 : lsn };
    const holes = found.whole ? [] : [{ low: NO_BYTES }];
    this.build(target.storeId ?? new Uint8Array(16), state, holes, (rebuild) => {
      if (pager) rebuild.copyLeaves(pager, found.leaves);
    });
    this.actions.push("rebuild the page file, which has no usable header, from its good leaves");
    return this.report(state);
  }

  /** An empty file at the start of the log, if the log has every change before this LSN. */
  private fromLogAlone(before: number): PageRepair | undefined {
    const { log, directory } = this;
    const history = log && historyBefore(log, before);
    if (!history?.complete) return;
    if (directory !== undefined) {
      createPageFile(log!.disk, directory, log!.storeId, this.sealer.cipher, history.from);
    }
    this.actions.push("rebuild the page file from the log");
    return this.report({ position: history.from, lastChangeLsn: 0 });
  }

  /** The state moved to within the log, if it lies outside. */
  private reconciled(header: PageHeader): PageHeader {
    const { log } = this;
    if (!log || !mismatch(log, header)) return header;
    if (header.position.serial > log.end.serial) {
      this.actions.push("keep the rows of the page file, which is from past the end of the log");
      const lastChangeLsn = Math.min(header.lastChangeLsn, log.end.lsn - 1);
      return { ...header, position: log.end, lastChangeLsn };
    }
    const { start } = log.control;
    if (header.position.serial >= start.serial) return header;
    this.actions.push("keep the rows of the page file, which is from before the start of the log");
    const description = `any changes to tables and cursors from LSN ${header.position.lsn} until ` +
      `LSN ${start.lsn}`;
    this.lost.push({ description });
    return { ...header, position: { ...start, salt: 0, offset: 0 }, openTransaction: undefined };
  }

  private build(id: Uint8Array, state: Standing, holes: Hole[], fill: (to: Rebuild) => void): void {
    const { directory, sealer, target: { disk } } = this;
    let pager: Pager | undefined;
    let root = EMPTY_TREE;
    if (directory !== undefined) {
      createPageFile(disk, directory, id, sealer.cipher, state.position);
      const file = PageFile.open(disk, pagePaths(directory));
      pager = new Pager(file, sealer, newPagerStats(CACHE_BYTES));
      pager.lsn = Math.max(state.lastChangeLsn, state.position.lsn - 1);
      // The log is durable: whoever repairs has synced it.
      pager.beforeWrite = () => {};
    }
    try {
      const rebuild = new Rebuild(holes, disk.now(), (changes) => {
        if (pager) root = applyChanges(pager, root, changes);
      });
      fill(rebuild);
      pager?.commit({ ...state, root });
      this.lost.push(...rebuild.lost.map(lostRange));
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
      "its store, with --key-file or --passphrase-file";
    throw new WalError("key", message, { file });
  }

  private report({ position }: Standing): PageRepair {
    const { actions, lost } = this;
    const lostRows = lost.reduce((sum, { rows }) => sum + (rows ?? 0), 0);
    return { actions, lost, lostRows, position };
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
