// From an operand and the flags to something that verify, inspect or repair can look at.
import { isArchive } from "../../src/log/archive_names.ts";
import {
  openSubject,
  openToRead,
  type Subject,
  type SubjectOptions,
} from "../../src/source/subject.ts";
import { realDisk } from "../../src/io/real/real_disk.ts";
import { remoteOptionsOf } from "./archive.ts";
import type { Flags } from "../cli/command.ts";
import { waitOf } from "./store.ts";
import { givenSecret } from "./secrets.ts";

/** These commands work without the key, so they never prompt for it. */
export async function subjectOptionsOf(flags: Flags): Promise<SubjectOptions> {
  return { waitMs: waitOf(flags), secret: await givenSecret(flags) };
}

export async function openTarget(
  target: string,
  flags: Flags,
  options: SubjectOptions,
): Promise<Subject> {
  if (!isArchive(realDisk, target)) return await openSubject(realDisk, target, options);
  const { openArchiveLayout } = await import("../../src/source/open_archive.ts");
  const log = await openToRead(await openArchiveLayout(target, remoteOptionsOf(flags)), options);
  return { kind: "archive", disk: log.disk, path: log.path, log };
}
