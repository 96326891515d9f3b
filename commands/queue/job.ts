import { type JobInfo, type JobState, WalError } from "../../src/mod.ts";
import { counted, formatTime, parseCount } from "../../src/text.ts";
import type { Command, Flags } from "../cli/command.ts";
import { contextOf, jsonFlag, storeFlags, withStore, writeFlags, yesFlag } from "../flags/store.ts";
import { printJson, sayOnTerminal, stdout } from "../terminal/output.ts";
import { requireConsent } from "../terminal/prompt.ts";
import { type Cell, formatTable } from "../terminal/table.ts";
import { bytesField } from "../views/view.ts";

const PREVIEW_BYTES = 60;
/** A long list is printed as several tables, so that it needs little memory. */
const ROWS_A_TABLE = 10_000;

function jobJson(job: JobInfo): object {
  const { lsn, topic, state, attempts, data, dueAt, reason, exit, signal, stderr } = job;
  return {
    lsn,
    topic,
    state,
    attempts,
    ...data ? bytesField("data", data) : { data: null },
    due: dueAt && formatTime(dueAt),
    ...reason && { reason, exit: exit ?? null, signal, ...bytesField("stderr", stderr!) },
  };
}

function preview(bytes: Buffer): string {
  return bytes.toString("utf8", 0, PREVIEW_BYTES) + (bytes.length > PREVIEW_BYTES ? "..." : "");
}

function describeFailure({ reason, exit, signal, stderr }: JobInfo): string {
  if (!reason) return "";
  if (reason === "crash") return "its worker ended";
  const how = reason === "timeout" ? "timed out" : signal ?? (exit ? `exit ${exit}` : "failed");
  const lastLine = stderr!.toString().trimEnd().split("\n").at(-1);
  return lastLine ? `${how}: ${preview(Buffer.from(lastLine))}` : how;
}

function rowOf(job: JobInfo): Cell[] {
  const { lsn, state, attempts, dueAt, topic, data } = job;
  const due = dueAt ? formatTime(Math.ceil(dueAt / 1000) * 1000).replace(/\.0+Z$/, "Z") : "";
  const stateCell: Cell = { text: state, colour: state === "dead" ? "red" : undefined };
  const dataCell = data ? preview(data) : "(removed)";
  return [lsn, stateCell, attempts, due, topic, dataCell, describeFailure(job)];
}

function printTables(jobs: Iterable<JobInfo>): void {
  const heading = ["LSN", "STATE", "ATTEMPTS", "DUE", "TOPIC", "DATA", "LAST FAILURE"];
  const rows: Cell[][] = [];
  const print = (): void => stdout.write(formatTable([heading, ...rows.splice(0)]));
  for (const job of jobs) {
    if (rows.length === ROWS_A_TABLE) print();
    rows.push(rowOf(job));
  }
  if (rows.length > 0) print();
  else sayOnTerminal("no such jobs");
}

async function list([path, cursor]: string[], flags: Flags): Promise<void> {
  await withStore(path, flags, { mode: "read" }, (store) => {
    const jobs = store.jobs.list(cursor, { state: flags.state as JobState | undefined });
    if (flags.json) jobs.forEach((job) => printJson(jobJson(job)));
    else printTables(jobs);
  });
}

function requireOneChoice(lsns: string[], flags: Flags, choices: string): void {
  if ([lsns.length > 0, flags.all, flags.missed].filter(Boolean).length === 1) return;
  throw new WalError("invalid", `say which jobs, with exactly one of: ${choices}`);
}

function report(flags: Flags, verb: string, count: number): void {
  if (flags.json) printJson({ [verb]: count });
  else sayOnTerminal(`${verb} ${counted(count, "job")}`);
}

async function retry([path, cursor, ...texts]: string[], flags: Flags): Promise<void> {
  requireOneChoice(texts, flags, "LSNs, --all");
  const choice = flags.all ? "dead" : texts.map((text) => parseCount("LSN", text));
  const count = await withStore(
    path,
    flags,
    { mode: "write" },
    (store) => store.jobs.retry(cursor, choice, contextOf(flags)),
  );
  report(flags, "retried", count);
}

async function drop([path, cursor, ...texts]: string[], flags: Flags): Promise<void> {
  requireOneChoice(texts, flags, "LSNs, --all, --missed");
  const lsns = texts.map((text) => parseCount("LSN", text));
  const choice = flags.all ? "dead" : flags.missed ? "missed" : lsns;
  const what = typeof choice === "string" ? `all ${choice} jobs` : counted(lsns.length, "job");
  const count = await withStore(path, flags, { mode: "write" }, async (store) => {
    await requireConsent(`Drop ${what} of cursor ${cursor}?`, flags.yes === true);
    return await store.jobs.drop(cursor, choice, contextOf(flags));
  });
  report(flags, "dropped", count);
}

const SET_UP = [
  "walctl append jobs good bad",
  "walctl consume jobs worker --max-attempts 2 --exec 'grep -q good' || echo 'a job died'",
];

export const commands: Command[] = [{
  name: "job list",
  operands: "<STORE> <CURSOR>",
  summary: "Show the jobs that a cursor has taken up and not finished",
  description: "Lists running, retrying, delayed and dead jobs in order of LSN, with their " +
    "attempts and how the last one failed. An entry becomes a job when a consumer reaches it. " +
    "--json prints an object a line, with the whole data and the end of stderr.",
  flags: [
    {
      flags: "--state <STATE>",
      help: "only the jobs in this state",
      choices: ["running", "retrying", "delayed", "dead"],
    },
    jsonFlag,
    ...storeFlags,
  ],
  examples: [...SET_UP, "walctl job list jobs worker --state dead"],
  run: list,
}, {
  name: "job retry",
  operands: "<STORE> <CURSOR> [LSN...]",
  summary: "Give dead jobs a fresh start",
  description: "Makes the jobs due at once, with no attempts counted. A delayed or retrying job " +
    "may be named too, to run it ahead of its time.",
  flags: [{ flags: "--all", help: "every dead job" }, jsonFlag, ...writeFlags],
  examples: [...SET_UP, "walctl job retry jobs worker --all"],
  run: retry,
}, {
  name: "job drop",
  operands: "<STORE> <CURSOR> [LSN...]",
  summary: "Give up on jobs",
  description: "The cursor forgets the jobs, and the data that it kept for dead ones. Entries " +
    "that are still in the log stay there. A running command is not stopped.",
  flags: [
    { flags: "--all", help: "every dead job" },
    { flags: "--missed", help: "every job whose entry retention or a trim has removed" },
    yesFlag,
    jsonFlag,
    ...writeFlags,
  ],
  examples: [...SET_UP, "walctl job drop jobs worker 2 --yes"],
  run: drop,
}];
