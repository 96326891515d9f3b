// The flags for archiving and for reading a URL. It loads nothing of weight until one is given.
import { type ArchiveDestination, type RemoteOptions, WalError } from "../../src/mod.ts";
import { parseDuration, parseSize } from "../../src/text.ts";
import type { Flag, Flags } from "../cli/command.ts";
import { exactWorkingDirectory } from "../terminal/inherited.ts";
import { userCommand } from "../terminal/user_command.ts";

export const archiveFlags: Flag[] = [
  { flags: "--archive-dir <DIR>", help: "copy sealed segments into this directory" },
  {
    flags: "--archive-command <CMD>",
    help: "run this for each file to archive, with its path in WALCTL_SEGMENT",
  },
  { flags: "--new-archive", help: "start a new archive, though the store has had one before" },
  {
    flags: "--recheck",
    help: "replace archived files that have rotted, from the store's segments",
  },
];

export const remoteFlags: Flag[] = [
  { flags: "--block-size <SIZE>", help: "for a URL: fetch long reads in such blocks (8MiB)" },
  { flags: "--remote-cache <SIZE>", help: "for a URL: memory for fetched blocks (8 blocks)" },
  { flags: "--prewarm <SIZE>", help: "for a URL: fetch this much of each segment at once (0)" },
  { flags: "--timeout <DURATION>", help: "for a URL: try again after this much silence (15s)" },
];

export function remoteOptionsOf(flags: Flags): RemoteOptions {
  const read = (name: string, value: Flags[string], parse = parseSize): number | undefined =>
    value === undefined ? undefined : parse(name, String(value));
  return {
    blockSize: read("--block-size", flags.blockSize),
    cacheSize: read("--remote-cache", flags.remoteCache),
    prewarm: read("--prewarm", flags.prewarm),
    timeoutMs: read("--timeout", flags.timeout, parseDuration),
  };
}

/** The command is left out of messages, since it may hold a password. */
function uploader(command: string): (path: string) => Promise<void> {
  const run = userCommand(command);
  return async (path) => {
    const file = path.startsWith("/") ? path : `${exactWorkingDirectory()}/${path}`;
    // Its stdout goes to our stderr, so that what `--json` prints stays JSON.
    const { code, signal } = await run({ WALCTL_SEGMENT: file }, { stdoutToStderr: true });
    if (code === 0) return;
    const outcome = signal ? `was ended by ${signal}` : `exited with ${code}`;
    const message = `the archive command ${outcome} on ${path}; what is not archived stays ` +
      "in the store, so put the command right and run the checkpoint again";
    throw new WalError("system", message, { file: path, code: "archive-command" });
  };
}

export function destinationOf(flags: Flags): ArchiveDestination | undefined {
  const { archiveDir: directory, archiveCommand: command } = flags;
  if (directory !== undefined && command !== undefined) {
    throw new WalError("invalid", "give either --archive-dir or --archive-command, not both");
  }
  // An unset shell variable must not pass for a command that archives everything at once.
  if (String(directory ?? command).trim() === "") {
    const flag = directory === undefined ? "--archive-command" : "--archive-dir";
    throw new WalError("invalid", `${flag} must not be empty`);
  }
  const options = { newArchive: flags.newArchive === true, recheck: flags.recheck === true };
  if (directory !== undefined) return { directory: String(directory), ...options };
  if (command !== undefined) return { upload: uploader(String(command)), ...options };
  if (options.newArchive || options.recheck) {
    const flag = options.newArchive ? "--new-archive" : "--recheck";
    throw new WalError("invalid", `${flag} needs --archive-dir or --archive-command`);
  }
}
