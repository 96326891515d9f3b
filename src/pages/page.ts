// Every page but page 0 (see header.ts). Integers are little-endian.
//
//      0  u32  CRC-32 of bytes 4 to 4095, as stored
//      4  u32  page id
//      8  u64  LSN: the log was durable up to here before the page was written
//     16  u32  epoch: it names the flush that wrote the page (see epoch.ts)
//     20  u8   type
//     21  u8   level: 0 for a leaf, one more for each branch above it
//     22  u16  bytes of the body in use
//     24  u32  next page of an overflow chain or of the freelist, or 0; in a leaf or a branch
//              with flag 2, the sum of its links (see ledger.ts)
//     28  u16  number of cells
//     30  u8   cipher, or 0
//     31  u8   flags: 1 the epoch was drawn at random, 2 the page states the sum of its links
//     32       nonce (24 bytes), body (4024), tag (16); nonce and tag are zero in a plain store
//
// 1. Whatever points to a page also states its epoch. So a page from before or after the state
//    being read, left by a lost write or by a checkpoint under way, is never taken for the right one.
// 2. Bytes 0 to 31 stay plaintext, for checks without the key. Bytes 4 to 31 are authenticated.
import { type Encryption, NONCE_BYTES, TAG_BYTES } from "../crypto/mod.ts";
import { WalError } from "../errors.ts";
import { crc32 } from "../io/mod.ts";
import { repairAdvice as adviceFor } from "../log/mod.ts";
import { setU32, u16, u32 } from "./fields.ts";

export const PAGE_BYTES = 4096;
/** The most pages in one read or one write. */
export const RUN_PAGES = 64;

export const ID_AT = 4;
export const LSN_AT = 8;
export const EPOCH_AT = 16;
export const TYPE_AT = 20;
export const LEVEL_AT = 21;
export const USED_AT = 22;
export const NEXT_AT = 24;
export const CELLS_AT = 28;
export const CIPHER_AT = 30;
export const FLAGS_AT = 31;
const ENCRYPTED_AT = 32;
export const BODY_AT = ENCRYPTED_AT + NONCE_BYTES;
export const BODY_END = PAGE_BYTES - TAG_BYTES;
export const BODY_BYTES = BODY_END - BODY_AT;

export const LEAF = 1;
export const BRANCH = 2;
export const OVERFLOW = 3;
export const FREE = 4;

/** Without this flag the epoch was counted up by one, so another file may have the same one. */
export const HAS_DRAWN_EPOCH = 1;
export const STATES_LINK_SUM = 2;

/** A page as its parent names it. */
export interface PageLink {
  id: number;
  epoch: number;
}

/** What to run for a damaged page file, which may lie in a store or alone. */
export function repairAdvice(file: string): string {
  return adviceFor(file.replace(/(\/stage)?\/pages\.db$/, ""));
}

/** The error for a page that cannot be used. `reason` completes "page N of FILE ...". */
export function pageDamage(file: string, id: number, reason: string, code = "page"): WalError {
  const message = `page ${id} of ${file} ${reason}; ${repairAdvice(file)}`;
  return new WalError("damaged", message, { file, offset: id * PAGE_BYTES, code });
}

/** What is wrong with a page as stored, as far as can be told without the key. */
export function storedPageFault(page: Buffer, id: number): string | undefined {
  if (u32(page, 0) !== crc32(page.subarray(ID_AT))) return "fails its checksum";
  if (u32(page, ID_AT) !== id) return `holds page ${u32(page, ID_AT)}`;
  const type = page[TYPE_AT];
  if (type < LEAF || type > FREE) return `has the unknown type ${type}`;
  if ((type === BRANCH) !== (page[LEVEL_AT] > 0)) return "has a level that does not fit its type";
  if (u16(page, USED_AT) > BODY_BYTES) return "claims more bytes than a page holds";
}

/** Turns pages into their stored form and back, in place. */
export class PageCodec {
  private readonly associated: Buffer;

  constructor(readonly encryption: Encryption, storeId: Uint8Array) {
    this.associated = Buffer.concat([Buffer.alloc(ENCRYPTED_AT - ID_AT), storeId]);
  }

  encode(page: Buffer): void {
    page[CIPHER_AT] = this.encryption.cipher;
    if (this.encryption.cipher !== 0) {
      page.copy(this.associated, 0, ID_AT, ENCRYPTED_AT);
      page.set(
        this.encryption.encrypt(page.subarray(BODY_AT, BODY_END), this.associated),
        ENCRYPTED_AT,
      );
    }
    setU32(page, 0, crc32(page.subarray(ID_AT)));
  }

  /** Returns what is wrong with the page, if anything is. */
  decode(page: Buffer, id: number): string | undefined {
    const fault = storedPageFault(page, id);
    if (fault !== undefined) return fault;
    if (page[CIPHER_AT] !== this.encryption.cipher) return "is not encrypted as the store is";
    if (this.encryption.cipher === 0) return;
    page.copy(this.associated, 0, ID_AT, ENCRYPTED_AT);
    const body = this.encryption.decrypt(page.subarray(ENCRYPTED_AT), this.associated);
    if (body === undefined) return "fails authentication";
    page.set(body, BODY_AT);
    page.fill(0, ENCRYPTED_AT, BODY_AT).fill(0, BODY_END);
  }
}
