// waly. Its log is one file of lines such as {"id":0,"timestamp":1640995200,"data":[72,105]}, with
// the time in seconds.
import { dirname } from "node:path";
import { quoted, TimeRange, timeText } from "../decode/fields.ts";
import { headText, LineReader, type LineShape } from "../decode/json_lines.ts";
import { ExpandedReading } from "../files/expanded.ts";
import { FileByFile } from "../files/file_by_file.ts";
import type { Fields, LogFormat, Summariser } from "../format.ts";

const walyLines: LineShape = {
  recordOf({ id, timestamp, data, ...others }): Fields | undefined {
    const isRecord = Number.isSafeInteger(id) && Number.isSafeInteger(timestamp) &&
      Array.isArray(data) && data.every((byte) => (byte & 255) === byte);
    return isRecord ? { id, timestamp, data, ...others } : undefined;
  },
  positionOf: ({ id }) => id as number,
};

function summariser(): Summariser {
  const times = new TimeRange();
  let dataBytes = 0;
  return {
    add({ timestamp, data }): void {
      times.add(1000 * (timestamp as number));
      dataBytes += (data as number[]).length;
    },
    facts: () => ({ ...times.facts(), bytes_of_data: dataBytes }),
  };
}

export const waly: LogFormat = {
  recognises: (head) =>
    /"timestamp": ?\d+, ?"data": ?\[|"data": ?\[[\d, ]*\], ?"id": ?\d/.test(headText(head)),
  // Its file may have any name, so only a file can be named, and not a directory.
  findIn: () => undefined,
  findAt: (path) => ({
    system: "waly",
    root: dirname(path),
    members: [{ path, rank: 0 }],
    lockFiles: [],
  }),
  reader(files) {
    const lines = new LineReader(walyLines);
    return new FileByFile(
      files,
      new ExpandedReading(files, (file, place) => lines.read(file, place)),
    );
  },
  describe: ({ id, timestamp, data }) =>
    `${id} ${timeText(1000 * (timestamp as number))} ${quoted(Buffer.from(data as number[]))}`,
  summariser,
  positionName: "id",
  mayBeCompressed: true,
  importAs: "itself",
  lineWriter: {
    shape: walyLines,
    recordFor: (item, last) => ({
      id: last ? last.id as number + 1 : 0,
      timestamp: Math.floor(Date.now() / 1000),
      data: [...item],
    }),
  },
  lastResort: "mend the line in an editor",
  blindSpot: "Lines have no checksum, so a changed digit cannot be seen.",
};
