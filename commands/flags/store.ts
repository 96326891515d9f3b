// The flags that many commands share, and the way from them to an open store.
import { hasCode } from "../cli/failures.ts";
import { isTerminal, STDERR } from "../terminal/descriptor.ts";
import { escapeControls } from "../terminal/escape.ts";
import { say } from "../terminal/output.ts";
import { parseDuration } from "../../src/text.ts";
import type { Flag, Flags } from "../cli/command.ts";
import { checkName, type OperationContext, Store, type StoreOptions } from "../../src/mod.ts";
import { askSecret, faultOfSecretVariable, givenSecret, secretFlags } from "./secrets.ts";

export const jsonFlag: Flag = { flags: "--json", help: "print JSON" };
export const yesFlag: Flag = { flags: "-y, --yes", help: "go ahead without asking" };

export const storeFlags: Flag[] = [
  ...secretFlags,
  { flags: "--wait <DURATION>", help: "how long to wait for a lock (default 30s)" },
];

export const writeFlags: Flag[] = [
  ...storeFlags,
  { flags: "--principal <NAME>", help: "who is writing; logged with the commit" },
  { flags: "--request-id <ID>", help: "the request that this is for; logged with the commit" },
];

/** A flag's value, parsed; undefined if the flag was not given. */
export function flagValue<T>(
  flags: Flags,
  name: string,
  parse: (what: string, text: string) => T,
): T | undefined {
  const text = flags[name.replace(/-(.)/g, (_, letter) => letter.toUpperCase())];
  return text === undefined ? undefined : parse(`--${name}`, String(text));
}

function parseName(what: string, name: string): string {
  checkName(`${what.slice(2).replace("-", " ")} name`.replace(/ id name$/, " id"), name);
  return name;
}

export function topicOf(flags: Flags): string | undefined {
  return flagValue(flags, "topic", parseName);
}

export function contextOf(flags: Flags): OperationContext {
  return {
    principal: flagValue(flags, "principal", parseName),
    requestId: flagValue(flags, "request-id", parseName),
  };
}

export function waitOf(flags: Flags): number | undefined {
  return flagValue(flags, "wait", parseDuration);
}

function onError(error: unknown): void {
  const prefix = hasCode(error, "held", "removed-damage") ? "warning" : "in the background";
  say(`walctl: ${prefix}: ${escapeControls((error as Error).message)}`);
}

/** A variable left empty by a failed `$(pass show ...)` must not make a store in plaintext. */
async function checkSecretForNewStore(path: string, flags: Flags): Promise<void> {
  const fault = await faultOfSecretVariable(flags);
  if (fault && !await Store.exists(path, { relativePaths: true })) throw fault;
}

/** How a command opens its store. `new` makes one, and `recover` is for reading tables. */
const MODES = {
  read: { readOnly: true },
  // A reader of tables may have to finish an interrupted transaction, so it is not read-only.
  recover: { create: false, allowPlain: true },
  write: { create: false },
  create: {},
  new: {},
} satisfies Record<string, StoreOptions>;

/** Opens a store, runs `work`, and closes the store. `options` may override what the flags give. */
export async function withStore<T>(
  path: string,
  flags: Flags,
  { mode, ...options }: StoreOptions & { mode: keyof typeof MODES },
  work: (store: Store) => T | Promise<T>,
): Promise<T> {
  // Bad flags must be refused before a missing store is created.
  contextOf(flags);
  const secret = await givenSecret(flags);
  // A passphrase that was typed at a prompt takes the place of the variables.
  const isTyped = options.secret && !secret;
  if ((mode === "create" || mode === "new") && !isTyped) await checkSecretForNewStore(path, flags);
  // A person who mistyped a path should learn that a new store was made there.
  const announces = mode === "create" && isTerminal(STDERR) &&
    !await Store.exists(path, { relativePaths: true });
  const store = await Store[mode === "new" ? "create" : "open"](path, {
    relativePaths: true,
    waitMs: waitOf(flags),
    secret,
    askSecret,
    onError,
    ...MODES[mode],
    ...options,
  });
  if (announces) {
    say(
      `Created ${escapeControls(path)}${store.cipher ? `, encrypted with ${store.cipher}` : ""}.`,
    );
  }
  let result;
  try {
    result = await work(store);
  } catch (error) {
    await store.close().catch((failure) => failure === error || onError(failure));
    throw error;
  }
  await store.close();
  return result;
}
