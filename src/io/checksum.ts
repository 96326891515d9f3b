type Crc32 = (bytes: Uint8Array) => number;

const bun = (globalThis as { Bun?: { hash: { crc32: Crc32 } } }).Bun;

/** CRC-32 as in zlib. Bun's own spares every command the start-up cost of `node:zlib`. */
export const crc32: Crc32 = bun ? bun.hash.crc32 : process.getBuiltinModule("node:zlib").crc32;
