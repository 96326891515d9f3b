// How imports and exports take their place in a handle's queue. Their code loads at first use.
import { copyOptions, type Engine, fixedSource } from "../engine/mod.ts";
import type { ExportOptions, ImportOptions, ImportReport } from "../exchange/mod.ts";
import type { Bytes } from "../tables/mod.ts";

export async function importLines(
  engine: Engine,
  source: Iterable<Bytes> | AsyncIterable<Bytes>,
  given: ImportOptions,
): Promise<ImportReport> {
  const options = copyOptions(given);
  source = fixedSource(source);
  engine.permit(options);
  return await engine.call({ startsEarly: true }, async (call) => {
    const { runImport } = await import("../exchange/mod.ts");
    // An async source may be idle for long, or be waiting for a later call on this handle.
    if (Symbol.asyncIterator in Object(source)) call.holdBriefly();
    return await runImport(engine, source, options);
  });
}

export function exportLines(engine: Engine, given: ExportOptions): AsyncIterableIterator<Buffer> {
  const options = copyOptions(given);
  return (async function* (): AsyncGenerator<Buffer> {
    const exporter = await engine.call({}, async () => {
      const { Exporter } = await import("../exchange/mod.ts");
      return new Exporter(engine, options);
    });
    yield* exporter.chunks();
  })();
}
