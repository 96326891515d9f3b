// What a record of PostgreSQL's log says: its manager, its kind, and the relations that it changes.
import { ByteReader, unlessMalformed } from "../decode/byte_reader.ts";
import { timeText } from "../decode/fields.ts";
import type { Fields } from "../format.ts";
import { formatLsn, type Geometry, readU16, readU32, readU64, VERSIONS } from "./segments.ts";
import { RECORD_HEADER } from "./walker.ts";

const MANAGERS =
  ("XLOG Transaction Storage CLOG Database Tablespace MultiXact RelMap Standby Heap2 " +
    "Heap Btree Hash Gin Gist Sequence SPGist BRIN CommitTs ReplicationOrigin Generic LogicalMessage")
    .split(" ");
const FIRST_EXTENSION = 128;
const [XLOG, TRANSACTION] = [0, 1];
const SWITCH = 0x40;
const POSTGRES_EPOCH_MS = Date.UTC(2000, 0, 1);

/** The kinds of the commonest managers, by the high bits of `info`. They are alike in all versions. */
const KINDS: Record<string, { mask: number; names: string }> = {
  XLOG: {
    mask: 0xf0,
    names:
      "CHECKPOINT_SHUTDOWN CHECKPOINT_ONLINE NOOP NEXTOID SWITCH BACKUP_END PARAMETER_CHANGE " +
      "RESTORE_POINT FPW_CHANGE END_OF_RECOVERY FPI_FOR_HINT FPI - OVERWRITE_CONTRECORD CHECKPOINT_REDO",
  },
  Transaction: {
    mask: 0x70,
    names: "COMMIT PREPARE ABORT COMMIT_PREPARED ABORT_PREPARED ASSIGNMENT INVALIDATION",
  },
  Standby: { mask: 0xf0, names: "LOCK RUNNING_XACTS INVALIDATIONS" },
  Heap: { mask: 0x70, names: "INSERT DELETE UPDATE TRUNCATE HOT_UPDATE - LOCK INPLACE" },
  Heap2: { mask: 0x70, names: "REWRITE - - - VISIBLE MULTI_INSERT LOCK_UPDATED NEW_CID" },
  Btree: {
    mask: 0xf0,
    names: "INSERT_LEAF INSERT_UPPER INSERT_META SPLIT_L SPLIT_R INSERT_POST DEDUP DELETE " +
      "UNLINK_PAGE UNLINK_PAGE_META NEWROOT MARK_PAGE_HALFDEAD VACUUM REUSE_PAGE META_CLEANUP",
  },
};
const KIND_NAMES = new Map(
  Object.entries(KINDS).map(([manager, { names }]) => [manager, names.split(" ")]),
);

const BLOCK = { hasImage: 0x10, sameRelation: 0x80, lastId: 32 };
const ID = { topLevelXid: 252, origin: 253, longData: 254, shortData: 255 };

export function isSwitch(bytes: Buffer, at: number): boolean {
  return bytes[at + 17] === XLOG && (bytes[at + 16] & 0xf0) === SWITCH;
}

export function isCommit(bytes: Buffer, at: number): boolean {
  const kind = bytes[at + 16] & 0x70;
  return bytes[at + 17] === TRANSACTION && (kind === 0 || kind === 0x30);
}

export function isKnownManager(id: number): boolean {
  return id < MANAGERS.length || id >= FIRST_EXTENSION;
}

/** Reads the list of blocks that opens a body, and leaves the reader after it. */
function readBlocks(
  reader: ByteReader,
  length: number,
  { magic, isLittleEndian }: Geometry,
): Fields[] {
  const u32 = (): number => readU32(reader.bytes, reader.skip(4), isLittleEndian);
  const u16 = (): number => readU16(reader.bytes, reader.skip(2), isLittleEndian);
  const compressedMask = (VERSIONS[magic] ?? Infinity) >= 15 ? 0x1c : 0x02;
  const blocks: Fields[] = [];
  let relation = "";
  for (let dataBytes = 0; reader.at + dataBytes < length;) {
    const id = reader.byte();
    if (id >= ID.longData) {
      reader.skip(id === ID.shortData ? 1 : 4);
      break;
    }
    if (id > BLOCK.lastId) {
      reader.skip(id === ID.origin ? 2 : 4);
      continue;
    }
    const flags = reader.byte();
    dataBytes += u16();
    if (flags & BLOCK.hasImage) {
      dataBytes += u16();
      u16();
      const info = reader.byte();
      if (info & 1 && info & compressedMask) u16();
    }
    if (!(flags & BLOCK.sameRelation)) relation = `${u32()}/${u32()}/${u32()}`;
    blocks.push({ relation, block: u32(), image: (flags & BLOCK.hasImage) !== 0 });
  }
  return blocks;
}

/** `start` holds the first bytes of the record at `lsn`. */
export function recordFields(lsn: number, start: Buffer, geometry: Geometry): Fields {
  const { isLittleEndian } = geometry;
  const [length, info, id] = [readU32(start, 0, isLittleEndian), start[16], start[17]];
  const rmgr = MANAGERS[id] ?? `${id >= FIRST_EXTENSION ? "custom" : "unknown"}${id}`;
  const name = KIND_NAMES.get(rmgr)?.[(info & KINDS[rmgr].mask) >> 4];
  const type = name && name !== "-" ? name : `0x${(info & 0xf0).toString(16).padStart(2, "0")}`;
  const fields: Fields = {
    lsn: formatLsn(lsn),
    rmgr,
    xid: readU32(start, 4, isLittleEndian),
    length,
    type,
    previous: formatLsn(readU64(start, 8, isLittleEndian)),
  };
  unlessMalformed(() => {
    const reader = new ByteReader(start, RECORD_HEADER);
    fields.blocks = readBlocks(reader, length, geometry);
    const firstNumber = (): number => readU64(start, reader.skip(8), isLittleEndian);
    if (/^CHECKPOINT_(SHUTDOWN|ONLINE)/.test(type)) fields.redo = formatLsn(firstNumber());
    if (type === "BACKUP_END") fields.backup_start = formatLsn(firstNumber());
    if (id === TRANSACTION && /^(COMMIT|ABORT)/.test(type)) {
      fields.time = timeText(POSTGRES_EPOCH_MS + firstNumber() / 1000);
    }
  });
  return fields;
}
