import type { Disk } from "../io/mod.ts";
import { Damage, isUrl, untilSettled } from "../log/mod.ts";
import { PAGE_BYTES } from "../pages/mod_header.ts";
import {
  type CheckTarget,
  closeAny,
  hasPages,
  openAny,
  type SourceOptions,
  withPages,
} from "../source/mod.ts";
import { checkFiles } from "./check_files.ts";
import { checkLinks } from "./check_links.ts";
import { checkLog, type OnProgress } from "./check_log.ts";
import { checkPages } from "./check_pages.ts";
import { Findings, type Problem, problemOf } from "./problem.ts";

export interface Verification {
  kind: CheckTarget["kind"];
  /** Fit for messages: a URL has lost its password and its query. */
  path: string;
  /** True if there are no problems. Warnings do not count. */
  ok: boolean;
  /** Damage. At most a thousand are listed, and `unlisted` counts the rest. */
  problems: Problem[];
  unlisted: number;
  /** What a crash leaves behind, such as a torn tail, and spoilt files that the store can spare. */
  warnings: Problem[];
  /** False if content is encrypted and there was no key, so that only checksums were checked. */
  contentChecked: boolean;
  segments: number;
  entries: number;
  pages: number;
  bytes: number;
}

/** Options of {@link verify}. */
export interface VerifyOptions extends SourceOptions {
  /** Told the bytes done so far and the total. */
  onProgress?: OnProgress;
}

const NOTHING = { segments: 0, entries: 0, pages: 0, bytes: 0 };

/** Checks every byte of an open subject. */
export async function verifyTarget(
  subject: CheckTarget,
  { onProgress }: VerifyOptions = {},
): Promise<Verification> {
  const { log, kind } = subject;
  const totals = { ...NOTHING };
  let findings = new Findings();
  let contentChecked = log?.encryption.usable ?? true;
  if (log && kind !== "pages") {
    const { segments, entries, bytes } = untilSettled(
      log,
      () => {
        const check = checkLog(log, findings = new Findings(), { onProgress });
        if (kind === "store") checkLinks(log, findings);
        return check;
      },
    );
    Object.assign(totals, { segments, entries, bytes });
  }
  if (kind === "store") checkFiles(subject, findings);
  if (hasPages(subject)) {
    await withPages(subject, (target) => {
      const { bytes } = totals;
      const check = checkPages(
        subject,
        target,
        findings,
        (done, total) => onProgress?.(bytes + done, bytes + total),
      );
      if (!log) contentChecked = check.contentChecked || !check.header;
      totals.pages = check.pageCount;
      totals.bytes += check.pageCount * PAGE_BYTES;
    });
  }
  const { problems, unlisted, warnings } = findings;
  return {
    kind,
    path: subject.path,
    ok: problems.length === 0,
    problems,
    unlisted,
    warnings,
    contentChecked,
    ...totals,
  };
}

/** Verifies what `open` gives and closes it. Damage that keeps it from opening is a result too. */
export async function verifyOpened(
  open: () => Promise<CheckTarget>,
  options?: VerifyOptions,
  path?: string,
): Promise<Verification> {
  let subject;
  try {
    subject = await open();
    return await verifyTarget(subject, options);
  } catch (error) {
    if (!(error instanceof Damage)) throw error;
    const found = { problems: [problemOf(error)], unlisted: 0, warnings: [] };
    const place = subject ??
      { kind: "store" as const, path: path && !isUrl(path) ? path : error.file! };
    return {
      kind: place.kind,
      path: place.path,
      ok: false,
      ...found,
      contentChecked: true,
      ...NOTHING,
    };
  } finally {
    if (subject) await closeAny(subject);
  }
}

/** Checks every byte of a store, a segment file, a page file, an archive or a URL. It never writes. */
export function verify(
  disk: Disk,
  path: string,
  options: VerifyOptions = {},
): Promise<Verification> {
  return verifyOpened(
    () => openAny(path, { ...options, disk, relativePaths: true }),
    options,
    path,
  );
}
