// Checks a page file: the header and its copies, every page, the order of keys, every link, and
// that each page is owned exactly once, by the tree or by the freelist.
import { WalError } from "../../errors.ts";
import {
  LinkLedger,
  node,
  overflowLinkAt,
  type PageProgress,
  type Pager,
  walkOverflow,
  WRONG_PAGE,
} from "../../pages/mod.ts";
import {
  CIPHER_AT,
  cloneRange,
  compareBytes,
  compareRanges,
  EPOCH_AT,
  FREE,
  NEVER,
  NEXT_AT,
  NO_BYTES,
  PAGE_BYTES,
  type PageHeader,
  storedPageFault,
  type Subtree,
  TYPE_AT,
  u16,
  u32,
} from "../../pages/mod_header.ts";
import { orDamage, type PageTarget, type Survey, withSurvey } from "../../tables/mod.ts";

/**
 * What puts a page file right, mildest first. `headers` and `freelist` lose nothing
 * (`restorePageHeaders`, `rebuildFreelist`); `rebuild` needs the log or a salvage.
 */
export type PageRemedy = "none" | "headers" | "freelist" | "rebuild";
const REMEDIES: PageRemedy[] = ["none", "headers", "freelist", "rebuild"];

export interface PageProblem {
  kind: string;
  file: string;
  offset: number;
  page?: number;
  message: string;
}

export interface PageCheck {
  header?: PageHeader;
  /** Damage. Only the first thousand are listed. */
  problems: PageProblem[];
  /** What a crash leaves, and the next checkpoint clears. */
  warnings: PageProblem[];
  remedy: PageRemedy;
  /** False if, for want of the key, only checksums, the freelist and the sums of links were checked. */
  contentChecked: boolean;
  pageCount: number;
  /** By page id: 1 if the tree owns it. */
  inTree: Uint8Array;
}

const MAX_PROBLEMS = 1000;

export function checkPageFile(target: PageTarget, progress?: PageProgress): PageCheck {
  return withSurvey(target, (survey) => new Checker(target, survey, progress).run());
}

class Checker {
  private readonly result: PageCheck;
  private readonly seen: Uint8Array;
  private readonly page = Buffer.alloc(PAGE_BYTES);
  /** Stands in for the walk of the tree when there is no key. */
  private readonly ledger?: LinkLedger;
  private pagesDone = 0;

  constructor(
    private readonly target: PageTarget,
    private readonly survey: Survey,
    private readonly progress?: PageProgress,
  ) {
    const { header, pager, pageCount } = survey;
    this.seen = new Uint8Array(pageCount);
    if (header && !pager) this.ledger = new LinkLedger(header);
    const inTree = new Uint8Array(pageCount);
    const contentChecked = pager !== undefined && header !== undefined;
    const findings = { problems: [], warnings: [], remedy: "none" as const };
    this.result = { header, ...findings, contentChecked, pageCount, inTree };
  }

  run(): PageCheck {
    const { file, header, pager, headerFault } = this.survey;
    if (header === undefined) {
      const kind = file ? "page-header" : "page-file-missing";
      this.report(kind, "rebuild", 0, `${this.target.paths.pages} ${headerFault}`);
    } else {
      this.checkHeaders(header);
      if (header.root.id !== 0 && pager) this.checkTree(pager, header.root, NO_BYTES, undefined);
      else if (header.root.id !== 0) this.checkRootLink(header.root);
    }
    this.result.inTree.set(this.seen);
    // With a sound tree, any other page is a free one, or should be.
    const treeIsSound = this.result.contentChecked && this.result.remedy !== "rebuild";
    const freelistIsSound = header !== undefined && this.checkFreelist(header, treeIsSound);
    for (let id = 1; id < this.seen.length; id++) {
      if (!this.claim(id)) continue;
      const fault = this.storedFault(id);
      if (fault !== undefined) {
        this.reportPage("page", treeIsSound ? "freelist" : "rebuild", id, fault);
      } else if (freelistIsSound && (treeIsSound || this.page[TYPE_AT] === FREE)) {
        this.reportPage("page-owner", "freelist", id, "is in neither the tree nor the freelist");
      }
    }
    if (header && !pager && this.result.remedy !== "rebuild") this.checkLedger(header);
    return this.result;
  }

  /** Without the key, the sums of the links show that a page is stale, though not which. */
  private checkLedger(header: PageHeader): void {
    if (!this.ledger!.hasWrongPage || this.survey.pageCount < header.pageCount) return;
    this.report("page-link", "rebuild", undefined, `${this.target.paths.pages} ${WRONG_PAGE}`);
  }

  private checkHeaders(header: PageHeader): void {
    const { disk, paths } = this.target;
    const file = this.survey.file!;
    const hasCompanions = !paths.shadow.startsWith(`${paths.pages}/`);
    // Until the staging file is emptied, a crash may have torn either copy of the header.
    const inFlush = hasCompanions && (disk.stat(paths.staging)?.size ?? 0) > 0;
    const warn = (message: string) => {
      this.result.warnings.push({
        kind: "checkpoint-interrupted",
        file: paths.pages,
        offset: 0,
        message,
      });
    };
    if (file.stagingLost && hasCompanions) {
      const reason = `marks a checkpoint in progress, but ${paths.staging} does not hold it`;
      this.reportPage("page-staging", "headers", 0, reason);
    } else if (header.staged || (inFlush && file.headerSource !== "page")) {
      warn(`a checkpoint of ${paths.pages} was interrupted; the next one finishes it`);
    } else if (file.headerSource !== "page") {
      this.reportPage(
        "page-header",
        "headers",
        0,
        "is damaged or out of date; its shadow is in use",
      );
    } else if (hasCompanions && !inFlush && !file.shadowIsCurrent()) {
      const message = `${paths.shadow} is not a copy of the header`;
      this.report("page-shadow", "headers", undefined, message, paths.shadow);
    }
    if (this.survey.pageCount < header.pageCount) {
      const message =
        `${paths.pages} ends after ${this.survey.pageCount} of ${header.pageCount} pages`;
      this.report("page-file-short", "freelist", this.survey.pageCount, message);
      if (!this.survey.pager) this.result.remedy = "rebuild";
    }
  }

  private checkRootLink(root: Subtree): void {
    const isSound = this.survey.file!.read(root.id, this.page) &&
      storedPageFault(this.page, root.id) === undefined;
    if (isSound && u32(this.page, EPOCH_AT) !== root.epoch) {
      this.reportPage("page-link", "rebuild", root.id, "is not the page that its link describes");
    }
  }

  /** All keys below `tree` must be at least `low`, and less than `high` if there is one. */
  private checkTree(pager: Pager, tree: Subtree, low: Buffer, high: Buffer | undefined): void {
    if (tree.id < this.seen.length && !this.claim(tree.id)) {
      return this.reportPage("page-owner", "rebuild", tree.id, "is linked to more than once");
    }
    const page = orDamage(() =>
      cloneRange(pager.node(tree.id, tree.epoch, tree.level), 0, PAGE_BYTES)
    );
    if (page instanceof WalError) return this.reportError(page);
    const count = node.cellCount(page);
    if (!isInOrder(page, low, high)) {
      this.reportPage("page-order", "rebuild", tree.id, "has keys out of order");
    }
    let rows = 0;
    let expiry = NEVER;
    for (let index = 0; index < count; index++) {
      if (tree.level > 0) {
        const child = node.childOf(page, index);
        const next = index + 1 < count ? node.keyOf(page, index + 1) : high;
        this.checkTree(pager, child, node.keyOf(page, index), next);
        rows += child.rows;
        expiry = Math.min(expiry, child.earliestExpiry);
      } else {
        const cell = node.cellAt(page, index);
        if (node.overflows(page, cell)) this.checkOverflow(pager, page, cell);
        rows++;
        expiry = Math.min(expiry, node.expiryOf(page, cell));
      }
    }
    if (rows !== tree.rows || expiry !== tree.earliestExpiry) {
      this.reportPage(
        "page-link",
        "rebuild",
        tree.id,
        "does not hold the rows that its link counts",
      );
    }
  }

  private checkOverflow(pager: Pager, leaf: Buffer, cell: number): void {
    const result = orDamage(() =>
      walkOverflow(pager, overflowLinkAt(leaf, node.valueAt(leaf, cell)), (id) => {
        if (!this.claim(id)) throw pager.damage(id, "is linked to more than once", "page-owner");
      })
    );
    if (result instanceof WalError) this.reportError(result);
  }

  private checkFreelist(header: PageHeader, treeIsSound: boolean): boolean {
    let count = 0;
    for (let id = header.freeHead; id !== 0; id = u32(this.page, NEXT_AT), count++) {
      const fault = id >= this.seen.length
        ? "is in the freelist, but is not among its pages"
        : !this.claim(id)
        ? "is in the freelist, and has another owner too"
        : this.storedFault(id) ??
          (this.page[TYPE_AT] === FREE ? undefined : "is in the freelist, but is not free");
      if (fault === undefined) continue;
      this.reportPage("freelist", treeIsSound ? "freelist" : "rebuild", id, fault);
      return false;
    }
    if (count === header.freeCount) return true;
    const reason = `counts ${header.freeCount} free pages, but the freelist has ${count}`;
    this.reportPage("freelist", "freelist", 0, reason);
    return false;
  }

  /** Reads a page into `this.page`, and checks it as far as the key at hand allows. */
  private storedFault(id: number): string | undefined {
    const { file, pager, header } = this.survey;
    if (!file!.read(id, this.page)) return "lies past the end of the file";
    const fault = storedPageFault(this.page, id);
    if (fault !== undefined || header === undefined) return fault;
    if (this.page[CIPHER_AT] !== header.cipher) return "is not encrypted as the store is";
    this.ledger?.add(this.page);
    const result = pager && orDamage(() => pager.readInto(id, this.page, 0));
    return result instanceof WalError ? reasonOf(result, this.target.paths.pages) : undefined;
  }

  /** False if the page had an owner already. */
  private claim(id: number): boolean {
    if (this.seen[id] === 1) return false;
    this.seen[id] = 1;
    if (++this.pagesDone % 256 === 0) {
      this.progress?.(this.pagesDone * PAGE_BYTES, this.seen.length * PAGE_BYTES);
    }
    return true;
  }

  private reportError(error: WalError): void {
    const id = error.offset! / PAGE_BYTES;
    this.claim(id);
    this.reportPage(error.code!, "rebuild", id, reasonOf(error, this.target.paths.pages));
  }

  private reportPage(kind: string, remedy: PageRemedy, id: number, reason: string): void {
    this.report(kind, remedy, id, `page ${id} of ${this.target.paths.pages} ${reason}`);
  }

  private report(
    kind: string,
    remedy: PageRemedy,
    page: number | undefined,
    message: string,
    file = this.target.paths.pages,
  ): void {
    const { result } = this;
    if (REMEDIES.indexOf(remedy) > REMEDIES.indexOf(result.remedy)) result.remedy = remedy;
    if (result.problems.length >= MAX_PROBLEMS) return;
    result.problems.push({ kind, file, offset: (page ?? 0) * PAGE_BYTES, page, message });
  }
}

/** The middle of a `pageDamage` message. */
export function reasonOf(error: WalError, file: string): string {
  const { message } = error;
  return message.slice(
    message.indexOf(` of ${file} `) + file.length + 5,
    message.lastIndexOf("; run `walctl repair "),
  );
}

/** Whether a page's keys rise, from `low` or later to before `high`. */
export function isInOrder(page: Buffer, low: Buffer, high: Buffer | undefined): boolean {
  const count = node.cellCount(page);
  let before = 0, beforeEnd = 0;
  for (let index = 0; index < count; index++) {
    const start = node.cellAt(page, index) + node.CELL_HEAD_BYTES;
    const end = start + (u16(page, start - node.CELL_HEAD_BYTES) & node.KEY_LENGTH_MASK);
    if (index > 0 && compareRanges(page, before, beforeEnd, page, start, end) >= 0) return false;
    before = start;
    beforeEnd = end;
  }
  return compareBytes(node.keyOf(page, 0), low) >= 0 &&
    (high === undefined || compareBytes(node.keyOf(page, count - 1), high) < 0);
}
