// What encrypt, decrypt and rekey share: the store's present secret, progress, and the report.
import type { Secret } from "../../src/crypto/sealer.ts";
import { realDisk } from "../../src/io/real/real_disk.ts";
import type { Control } from "../../src/log/format/control.ts";
import { Layout } from "../../src/log/layout.ts";
import type { ConvertOptions, ConvertReport } from "../../src/rewrite/convert.ts";
import { storePath } from "../../src/engine/open.ts";
import { printJson, say } from "../terminal/output.ts";
import { Progress } from "../terminal/progress.ts";
import type { Flags } from "../cli/command.ts";
import { contextOf, waitOf } from "../flags/store.ts";
import { askSecret, givenSecret } from "../flags/secrets.ts";

/** Refuses bad flags, and what is no store, before anyone is asked anything. */
export function controlOf(path: string, flags: Flags): Control {
  contextOf(flags);
  waitOf(flags);
  return new Layout(realDisk, storePath(path)).readControl();
}

/** The secret given for an encrypted store, or else asked for. */
export async function presentSecret({ key }: Control, flags: Flags): Promise<Secret> {
  return await givenSecret(flags) ?? await askSecret(key!);
}

/** Spares a person further questions if the secret is wrong. */
export async function checkSecret({ key, storeId }: Control, secret: Secret): Promise<void> {
  const { unlockKey } = await import("../../src/crypto/keys.ts");
  await unlockKey(realDisk, Buffer.from(storeId, "hex"), key!, secret);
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
  const report = await convert({ waitMs: waitOf(flags), progress, ...contextOf(flags) }).finally(
    () => bar.done(),
  );
  say(describe(report));
  for (const path of report.leftAlone) {
    say(`${path} was not made by walctl, and was left as it is.`);
  }
  if (!flags.json) return;
  const { changed, cipher = null, bytesRewritten, lastLsn } = report;
  const form = { encrypted: cipher !== null, cipher };
  printJson({ changed, ...form, bytes_rewritten: bytesRewritten, last_lsn: lastLsn });
}
