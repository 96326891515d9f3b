const LEAST_RELEASED_BYTES = 16 * 1024;

/** Frees a large buffer, so that the next allocation reuses memory that is still in the CPU cache. */
export function freeBuffer({ buffer, length }: Uint8Array): void {
  const isOwn = length >= LEAST_RELEASED_BYTES && buffer.byteLength === length;
  if (isOwn) (buffer as ArrayBuffer).transfer(0);
}
