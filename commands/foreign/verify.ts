import { verify } from "../../src/foreign/mod.ts";
import { paint } from "../terminal/colour.ts";
import { escapeControls } from "../terminal/escape.ts";
import { printJson, stdout } from "../terminal/output.ts";
import { Progress } from "../terminal/progress.ts";
import { counted, formatSize } from "../../src/text.ts";
import type { Flags } from "../cli/command.ts";
import { printFindings, printLabelled } from "../views/findings.ts";
import { allowOnly, damageFound, formatOf, verdictJson } from "./flags.ts";

export async function run([path]: string[], flags: Flags): Promise<void> {
  allowOnly(flags, "json", "wait");
  const progress = new Progress("Verifying");
  const onProgress = (done: number, total: number): void => progress.update(done, total);
  const result = await verify(path, { format: formatOf(flags), onProgress }).finally(() =>
    progress.done()
  );
  const { ok, system, records, files, bytes, ifStarted, note } = result;
  if (flags.json) printJson({ ...verdictJson(result), files });
  else {
    printFindings(result);
    if (ifStarted) printLabelled("note", "yellow", ifStarted.message);
    const verdict = ok
      ? paint("green", "ok")
      : paint("red", counted(result.problems.length + result.unlisted, "problem"));
    const parts = [
      system,
      counted(records, ok ? "record" : "sound record"),
      counted(files, "file"),
      formatSize(bytes),
    ];
    stdout.write(
      `${escapeControls(path)}: ${verdict} (${parts.join(", ")})\n${note ? `${note}\n` : ""}`,
    );
  }
  if (!ok) throw damageFound(path, flags, system);
}
