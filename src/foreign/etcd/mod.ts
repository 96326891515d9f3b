// etcd. The log is `member/wal/SEQUENCE-INDEX.wal`, each file made at its full size ahead of use.
import { basename, dirname, join, resolve } from "node:path";
import { hasCode } from "../../errors.ts";
import { words } from "../decode/fields.ts";
import { FileByFile } from "../files/file_by_file.ts";
import {
  asEmptied,
  loneMember,
  neededFileNotice,
  numberedFiles,
  statOf,
  withMissing,
} from "../files/listing.ts";
import { LogFile } from "../files/log_file.ts";
import type { Fields, Location, LogFormat, Member, Summariser } from "../format.ts";
import { EtcdReading } from "./reader.ts";
import { importLines } from "./rows.ts";

const FILE_NAME = /^([\da-f]{16})-[\da-f]{16}\.wal$/;
const SNAPSHOT_NAME = /^[\da-f]{16}-([\da-f]{16})\.snap$/;

/** A file opens with a short record of type 4, which carries the crc over from the file before. */
function recognises(head: Buffer): boolean {
  return head.length >= 16 && head[0] >= 4 && head[0] <= 8 &&
    /^0{12}(00|8\d)080410/.test(head.toString("hex", 1, 11));
}

function locationOf(directory: string, members: Member[]): Location {
  const isInMember = resolve(directory).endsWith("/member/wal");
  const root = isInMember ? join(directory, "../..") : directory;
  const lockFiles = numberedFiles(directory, FILE_NAME, 16).slice(-1).map(({ path }) => path);
  return { system: "etcd", root, members, lockFiles };
}

/** A file gets its name only after its first records are written, so a blank one is never sound. */
function isBlank(path: string): boolean {
  let file;
  try {
    file = new LogFile(path);
    return file.skipZeros(0) >= file.size;
  } catch (error) {
    if (hasCode(error, "ENOENT")) return false;
    throw error;
  } finally {
    file?.close();
  }
}

function findIn(directory: string): Location | undefined {
  for (const wal of ["member/wal", "wal", ""].map((below) => join(directory, below))) {
    const present = numberedFiles(wal, FILE_NAME, 16)
      .map((member) => isBlank(member.path) ? asEmptied(member) : member);
    if (present.length > 0) return withItsStart(wal, present);
  }
}

/** etcd reads from the file that holds the index of its newest snapshot, or else from its first. */
function withItsStart(wal: string, present: Member[]): Location {
  const pathOf = (rank: number): string =>
    join(wal, `${rank.toString(16).padStart(16, "0")}-*.wal`);
  const location = locationOf(wal, withMissing(present, pathOf));
  const [{ path, rank }, folder] = [present[0], join(wal, "../snap")];
  if (rank === 0 || basename(resolve(wal)) !== "wal" || !statOf(folder)) return location;
  const firstIndex = parseInt(basename(path).slice(17, 33), 16);
  const snapshot = numberedFiles(folder, SNAPSHOT_NAME, 16).at(-1)?.rank;
  if (snapshot === undefined) {
    const description = `the log starts at index ${firstIndex}, and no snapshot here holds what ` +
      "came before, so etcd may refuse to start";
    return { ...location, flaws: [neededFileNotice(folder, description)] };
  }
  if (snapshot >= firstIndex) return location;
  return { ...location, members: withMissing(present, pathOf, rank - 1) };
}

function operationText(fields: Fields): string {
  if (fields.op === "txn") {
    const [success, failure] = [fields.success, fields.failure]
      .map((branch) => (branch as Fields[]).map(operationText).join("; "));
    const conditions = (fields.conditions as Fields[]).map((condition) =>
      `${condition.target}(${words(condition, "key")}) ${condition.is} ${
        words(condition, "value")[0] ?? condition.value
      }`
    );
    return `txn if [${conditions.join("; ")}] then [${success}] else [${failure}]`;
  }
  const details = ["lease", "ttl", "revision", "member", "request_type", "request_base64"]
    .flatMap((name) => fields[name] === undefined ? [] : `${name}=${fields[name]}`);
  return [fields.op, ...words(fields, "key", "end", "value"), ...details].join(" ");
}

function summariser(): Summariser {
  const facts = { member: "", cluster: "", term: 0, commit_index: 0, snapshot_index: 0 };
  let [lastIndex, replaced] = [0, 0];
  return {
    add(fields, count): void {
      if (fields.op === "metadata") {
        [facts.member, facts.cluster] = [String(fields.member), String(fields.cluster)];
      }
      if (fields.op === "snapshot") facts.snapshot_index = Number(fields.snapshot_index);
      if (fields.op === "state") {
        [facts.term, facts.commit_index] = [Number(fields.term), Number(fields.commit)];
      }
      if (typeof fields.index !== "number") return;
      // A repeated index replaces that entry and all later ones.
      replaced += Math.max(0, lastIndex + 1 - fields.index);
      lastIndex = fields.index;
      count("operations", String(fields.op));
      const operations = [fields, ...(fields.success ?? []) as Fields[]];
      for (const key of new Set(operations.flatMap((operation) => words(operation, "key")))) {
        count("keys", key);
      }
    },
    facts: () => ({
      ...facts,
      entries_not_known_to_be_committed: Math.max(0, lastIndex - facts.commit_index),
      entries_after_the_snapshot: Math.max(0, lastIndex - facts.snapshot_index),
      replaced_entries: replaced,
    }),
  };
}

export const etcd: LogFormat = {
  recognises,
  claims: (path) => FILE_NAME.test(basename(path)),
  findIn,
  findAt: (path) => ({
    ...locationOf(dirname(path), []),
    ...loneMember(path, numberedFiles(dirname(path), FILE_NAME, 16)),
  }),
  reader: (files, { showSecrets }) =>
    new FileByFile(files, new EtcdReading(files, showSecrets === true)),
  describe: (fields) => `${fields.index} term=${fields.term} ${operationText(fields)}`,
  summariser,
  positionName: "index",
  isChained: true,
  keepsSize: true,
  objectionToCut: () =>
    "a member that forgets an acknowledged entry or vote can corrupt its cluster",
  importAs: importLines,
  importOmission: ({ members }) =>
    members[0].rank > 0
      ? "the log's first files are gone, and with them the keys that only they set"
      : undefined,
  lastResort:
    "remove this member from the cluster and add it again with an empty data directory, " +
    "or restore a snapshot if it is the only one",
};
