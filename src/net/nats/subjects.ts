// Where things are kept in JetStream. With the default name:
//
//   stream WALCTL          WALCTL.entry.<topic>.put          entries from PUT
//                          WALCTL.entry.<topic>.<source>     entries from `ship`
//   stream WALCTL_CURSORS  WALCTL.cursor.<topic>             moves of the GET cursor
//
// A topic is one token: each UTF-8 byte but letters, digits, `_` and `-` is written as %XX.

import { WalError } from "../../errors.ts";

export const DEFAULT_STREAM = "WALCTL";

export const TIME_HEADER = "Walctl-Time";
export const EXPIRES_HEADER = "Walctl-Expires";
export const LSN_HEADER = "Walctl-Lsn";

export class Subjects {
  readonly entryStream: string;
  readonly cursorStream: string;
  readonly allEntries: string;
  readonly allCursors: string;

  constructor(name: string) {
    if (!/^[\w-]{1,200}$/.test(name)) {
      const message = `${JSON.stringify(name)} cannot name a stream; use letters, digits, _ and -`;
      throw new WalError("invalid", message);
    }
    this.entryStream = name;
    this.cursorStream = `${name}_CURSORS`;
    this.allEntries = `${name}.entry.>`;
    this.allCursors = `${name}.cursor.>`;
  }

  /** `source` is "put", a store and its history, or "*" for all of them. */
  entry(topic: string, source: string): string {
    return `${this.entryStream}.entry.${encodeTopic(topic)}.${source}`;
  }

  cursor(topic: string): string {
    return `${this.entryStream}.cursor.${encodeTopic(topic)}`;
  }

  topicOf(subject: string): string {
    return decodeURIComponent(subject.split(".")[2]);
  }
}

function encodeTopic(topic: string): string {
  return encodeURIComponent(topic)
    .replace(/[.!~*'()]/g, (mark) => `%${mark.charCodeAt(0).toString(16).toUpperCase()}`);
}
