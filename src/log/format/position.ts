/** A place between two frames of one segment. */
export interface Point {
  offset: number;
  /** The next LSN to be handed out here. */
  lsn: number;
  /** The serial of the next frame of entries or records. */
  serial: number;
  /** The length and the header checksum of the frame before; 0 at the start of a segment. */
  previous: number;
  link: number;
}

/**
 * A place in the log that outlives a rewrite: `lsn` and `serial` name it, and `offset` is a
 * short cut that holds only while the segment still has this salt.
 */
export interface Position {
  sequence: number;
  salt: number;
  offset: number;
  lsn: number;
  serial: number;
}

export function positionAt(
  segment: { sequence: number; salt: number },
  point: { offset: number; lsn: number; serial: number },
): Position {
  const { offset, lsn, serial } = point;
  return { sequence: segment.sequence, salt: segment.salt, offset, lsn, serial };
}
