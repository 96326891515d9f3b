// From the flags to the options with which verify, inspect and repair open what they are given.
import type { SourceOptions } from "../../src/mod.ts";
import type { Flags } from "../cli/command.ts";
import { remoteOptionsOf } from "./archive.ts";
import { givenSecret } from "./secrets.ts";
import { waitOf } from "./store.ts";

/** These commands work without the key, so they never prompt for it. */
export async function sourceOptionsOf(flags: Flags): Promise<SourceOptions> {
  return {
    relativePaths: true,
    waitMs: waitOf(flags),
    secret: await givenSecret(flags),
    remote: remoteOptionsOf(flags),
  };
}
