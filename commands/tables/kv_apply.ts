// Feeds the input of `kv apply` to the store, and shows how far it has got.
import type { ApplyReport, OperationContext, Store } from "../../src/mod.ts";
import { isTerminal } from "../terminal/descriptor.ts";
import type { Input } from "../terminal/input.ts";
import { Progress } from "../terminal/progress.ts";

export async function applyInput(
  store: Store,
  input: Input,
  context: OperationContext,
): Promise<ApplyReport> {
  let progress = new Progress("Reading", input.size);
  async function* chunks(): AsyncGenerator<Buffer> {
    for await (const chunk of input.chunksAwake()) {
      if (!isTerminal(input.descriptor)) progress.update(input.bytesRead);
      yield chunk;
    }
    progress.done();
    progress = new Progress("Committing");
  }
  try {
    const onProgress = (done: number, total: number): void => progress.update(done, total);
    return await store.apply(chunks(), { ...context, name: input.name, onProgress });
  } finally {
    progress.done();
    input.close();
  }
}
