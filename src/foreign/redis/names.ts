// The commands that Redis and Valkey write to their logs. A server refuses to start on a name that
// it does not know, so a name is the one part of a command's content that can be checked.

const NAMES = new Set(
  `APPEND BITFIELD BITOP BLMOVE BLMPOP BLPOP BRPOP BRPOPLPUSH BZMPOP BZPOPMAX BZPOPMIN COPY DECR
  DECRBY DEL DELEX DELIFEQ EVAL EVALSHA EXEC EXPIRE EXPIREAT FCALL FLUSHALL FLUSHDB FUNCTION GEOADD GEORADIUS
  GEORADIUSBYMEMBER GEOSEARCHSTORE GET GETDEL GETEX GETSET HDEL HEXPIRE HEXPIREAT HGETDEL HGETEX HINCRBY HINCRBYFLOAT
  HMSET HPERSIST HPEXPIRE HPEXPIREAT HSET HSETEX HSETNX INCR INCRBY INCRBYFLOAT LINSERT LMOVE LMPOP LPOP LPUSH LPUSHX
  LREM LSET LTRIM MOVE MSET MSETEX MSETNX MULTI PERSIST PEXPIRE PEXPIREAT PFADD PFCOUNT PFMERGE PING PSETEX PUBLISH
  RENAME RENAMENX RESTORE RPOP RPOPLPUSH RPUSH RPUSHX SADD SCRIPT SDIFFSTORE SELECT SET SETBIT SETEX SETNX SETRANGE
  SINTERSTORE SMOVE SORT SPOP SPUBLISH SREM SUNIONSTORE SWAPDB UNLINK VADD VREM VSETATTR XACK XACKDEL XADD XAUTOCLAIM
  XCLAIM XDEL XDELEX XGROUP XREADGROUP XSETID XTRIM ZADD ZDIFFSTORE ZINCRBY ZINTERSTORE ZMPOP ZPOPMAX ZPOPMIN
  ZRANGESTORE ZREM ZREMRANGEBYLEX ZREMRANGEBYRANK ZREMRANGEBYSCORE ZUNIONSTORE`.split(/\s+/),
);

export const LONGEST_NAME = 64;

/** `name` is in Latin-1, a character for each byte. A module's commands have a dot in their names. */
export function isKnownName(name: string): boolean {
  return /^[a-z]+$/i.test(name)
    ? NAMES.has(name.toUpperCase())
    : /^\w+\.[\w.-]+$/.test(name) && nearNames(name).length === 0;
}

/** The known names that differ from this one in a single bit. */
export function nearNames(name: string): string[] {
  return [...name].flatMap((character, at) =>
    [0, 1, 2, 3, 4, 5, 6, 7].map((bit) =>
      name.slice(0, at) + String.fromCharCode(character.charCodeAt(0) ^ 1 << bit) +
      name.slice(at + 1)
    )
  ).filter((other) => /^[a-z]+$/i.test(other) && NAMES.has(other.toUpperCase()));
}

/** A name that is not known may be a newer server's, unless it is no word or is one bit from a known one. */
export function isDamagedName(name: string): boolean {
  return !isKnownName(name) && (!/^[\w.|-]+$/.test(name) || nearNames(name).length > 0);
}
