// What encrypt, decrypt and rekey share: the store's present secret, progress, and the report.
import { type ConvertOptions, type ConvertReport, type Secret, Store } from "../../src/mod.ts";
import { printJson, say } from "../terminal/output.ts";
import { Progress } from "../terminal/progress.ts";
import type { Flags } from "../cli/command.ts";
import { contextOf, waitOf } from "../flags/store.ts";
import { askForSecret, givenSecret, type SecretKind } from "../flags/secrets.ts";

/** Undefined for a plain store. It refuses bad flags, and what is no store, before anyone is asked anything. */
export async function secretKindOf(path: string, flags: Flags): Promise<SecretKind | undefined> {
  contextOf(flags);
  const options = { readOnly: true, keyless: true, relativePaths: true, waitMs: waitOf(flags) };
  using store = await Store.open(path, options);
  return store.secretKind;
}

/** The secret given for an encrypted store, or else asked for. */
export async function presentSecret(kind: SecretKind, flags: Flags): Promise<Secret> {
  return await givenSecret(flags) ?? await askForSecret(kind);
}

/** Spares a person further questions if the secret is wrong. */
export async function checkSecret(path: string, secret: Secret): Promise<void> {
  await (await Store.open(path, { readOnly: true, secret, relativePaths: true })).close();
}

/** Runs a conversion, and says what `describe` makes of its report. */
export async function runConversion(
  label: string,
  flags: Flags,
  convert: (options: ConvertOptions) => Promise<ConvertReport>,
  describe: (report: ConvertReport) => string,
): Promise<void> {
  const bar = new Progress(label);
  const progress = (done: number, total: number): void => bar.update(done, total);
  const options = { relativePaths: true, waitMs: waitOf(flags), progress, ...contextOf(flags) };
  const report = await convert(options).finally(() => bar.done());
  say(describe(report));
  for (const path of report.leftAlone) {
    say(`${path} was not made by walctl, and was left as it is.`);
  }
  if (!flags.json) return;
  const { changed, cipher = null, bytesRewritten, lastLsn } = report;
  const form = { encrypted: cipher !== null, cipher };
  printJson({ changed, ...form, bytes_rewritten: bytesRewritten, last_lsn: lastLsn });
}
