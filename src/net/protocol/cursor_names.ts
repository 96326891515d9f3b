// The cursors that `serve` and `ship` keep in a store, one a topic.
import { shellPath, shellWord } from "../../errors.ts";
import { MAX_NAME_BYTES } from "../../limits.ts";

/** `serve:mail`. A topic too long for that goes by its hash, and the cursor's row still names it. */
export function topicCursorName(owner: "serve" | "ship", topic: string): string {
  const name = `${owner}:${topic}`;
  if (Buffer.byteLength(name) <= MAX_NAME_BYTES) return name;
  const hash = process.getBuiltinModule("node:crypto").createHash("sha256").update(topic);
  return `${owner}-${hash.digest("hex").slice(0, 32)}`;
}

/** How to move a cursor past an entry. */
export function skipAdvice(store: string, cursor: string, lsn: number): string {
  const operands = `${shellPath(store)} ${shellWord(cursor)} ${lsn}`;
  return `to skip it, run \`walctl cursor set ${cursor.startsWith("-") ? "-- " : ""}${operands}\``;
}
