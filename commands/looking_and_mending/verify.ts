import { type Verification, verify } from "../../src/mod.ts";
import { paint } from "../terminal/colour.ts";
import { escapeControls } from "../terminal/escape.ts";
import { printJson, stdout } from "../terminal/output.ts";
import { Progress } from "../terminal/progress.ts";
import { counted, formatSize } from "../../src/text.ts";
import { remoteFlags } from "../flags/archive.ts";
import { formatFlag } from "../foreign/dispatch.ts";
import type { Command, Flags } from "../cli/command.ts";
import { damageFound, NO_KEY, printFindings, problemJson } from "../views/findings.ts";
import { sourceOptionsOf } from "../flags/target.ts";
import { jsonFlag, storeFlags } from "../flags/store.ts";

function verificationJson(result: Verification): object {
  const { ok, problems, unlisted, warnings, contentChecked, segments, entries, pages, bytes } =
    result;
  return {
    ok,
    problems: problems.map(problemJson),
    unlisted_problems: unlisted,
    warnings: warnings.map(problemJson),
    content_checked: contentChecked,
    note: contentChecked ? undefined : NO_KEY,
    segments,
    entries,
    pages,
    bytes,
  };
}

function printVerification(result: Verification): void {
  const { kind, path, ok, segments, entries, pages, bytes } = result;
  printFindings(result);
  const parts = [
    kind !== "pages" &&
    counted(entries, ok ? "entry" : "sound entry", ok ? "entries" : "sound entries"),
    kind !== "pages" && counted(segments, "segment"),
    pages > 0 && counted(pages, "page"),
    formatSize(bytes),
  ];
  const verdict = ok
    ? paint("green", "ok")
    : paint("red", counted(result.problems.length + result.unlisted, "problem"));
  stdout.write(`${escapeControls(path)}: ${verdict} (${parts.filter(Boolean).join(", ")})\n`);
  if (!result.contentChecked) stdout.write(`${NO_KEY}\n`);
}

async function run([target]: string[], flags: Flags): Promise<void> {
  const options = await sourceOptionsOf(flags);
  const progress = new Progress("Verifying");
  const result = await verify(target, {
    ...options,
    onProgress: (done, total) => progress.update(done, total),
  });
  progress.done();
  if (flags.json) printJson(verificationJson(result));
  else printVerification(result);
  if (!result.ok) throw damageFound(result);
}

export const commands: Command[] = [{
  name: "verify",
  operands: "<PATH>",
  summary: "Check every byte of a store or a log, and say what is damaged",
  description:
    "PATH is a store, a segment file, a page file, an archive, a URL, or the log or data " +
    "directory of another system. It exits 3 if " +
    "anything is damaged or missing. What a crash leaves behind, such as a torn tail, is only a " +
    "warning. It never writes, and can run beside writers.\n\n" +
    "Without the key of an encrypted store it checks checksums and structure, and says so.",
  flags: [formatFlag, jsonFlag, ...storeFlags, ...remoteFlags],
  examples: ["walctl append events one two", "walctl verify events"],
  run,
}];
