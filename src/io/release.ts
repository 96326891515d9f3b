const LEAST_RELEASED_BYTES = 16 * 1024;

/** Frees large bytes that own their memory, so that the next get the same while it is in the cache. */
export function release({ buffer, length }: Uint8Array): void {
  const isOwn = length >= LEAST_RELEASED_BYTES && buffer.byteLength === length;
  if (isOwn) (buffer as ArrayBuffer).transfer(0);
}
