import { lsnRange, shellPath, WalError } from "../../errors.ts";
import { parentOf } from "../../io/mod.ts";

const DESCRIPTIONS = {
  "bad-frame": "a frame fails its checksum",
  "bad-content": "a frame's content cannot be decoded or authenticated",
  "out-of-order": "a frame is out of order",
  "cut-short": "the segment ends too soon",
  "missing-segment": "a segment is missing",
  "bad-segment-header": "the segment header is damaged",
  "foreign-segment": "the segment belongs to another store, place, history or key",
  "stale-segment": "the segment is not the version that the store last wrote",
  "unconfirmed-gap": "a gap was recorded without the key",
  "torn-tail": "the log ends in a torn tail",
  "bad-control": "the store's control files are damaged or missing",
} as const;

export type DamageKind = keyof typeof DESCRIPTIONS;

export interface DamagePlace {
  file: string;
  offset?: number;
  /** Where good frames resume in that file. */
  endOffset?: number;
  /** The LSNs that cannot be read; none if `lastLsn` is below `lsn`. */
  lsn?: number;
  lastLsn?: number;
}

/** What `repair` should be pointed at to mend this file. */
function repairTarget(file: string): string {
  const directory = parentOf(file);
  if (/(^|\/)stage\/wal$/.test(directory)) return parentOf(parentOf(directory));
  if (/(^|\/)wal$/.test(directory)) return parentOf(directory);
  return /(^|\/)(control|wal)$/.test(file) ? directory : file;
}

/** How every message about damage ends. The command works as it stands, and asks before a loss. */
export function repairAdvice(target: string): string {
  return `run \`walctl repair ${shellPath(target)}\`, with --from if you have a backup or a copy`;
}

/** Stored data that is damaged or missing. */
export class Damage extends WalError {
  declare readonly code: DamageKind;
  declare readonly file: string;
  readonly endOffset?: number;
  /** The message without its place and its advice. */
  readonly description: string;
  /** No LSN from this one on is affected, where that is known. */
  readonly resumeLsn?: number;

  constructor(code: DamageKind, place: DamagePlace) {
    const { file, offset } = place;
    const none = place.lsn === undefined || (place.lastLsn ?? Infinity) < place.lsn;
    const description = DESCRIPTIONS[code] +
      (none ? "" : `, so ${lsnRange(place.lsn!, place.lastLsn)} cannot be read`);
    const where = offset === undefined ? file : `${file} at offset ${offset}`;
    const advice = /^https?:\/\//i.test(file)
      ? "put a good copy on the server"
      : repairAdvice(repairTarget(file));
    const message = `${where}: ${description}; ${advice}`;
    const range = none ? {} : { lsn: place.lsn, lastLsn: place.lastLsn };
    super("damaged", message, { file, offset, code, ...range });
    this.endOffset = place.endOffset;
    this.description = description;
    this.resumeLsn = place.lastLsn === undefined ? undefined : place.lastLsn + 1;
  }
}
