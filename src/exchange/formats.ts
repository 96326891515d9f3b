import type { Format, FormatName } from "./format.ts";
import type { JsonLine } from "./json/line.ts";
import { sentinelFormat } from "./sentinel_format.ts";
import { walctlFormat } from "./walctl_format.ts";
import { walyFormat } from "./waly_format.ts";

/** In the order in which they are tried: all three have a `data` field. */
export const FORMATS: Record<FormatName, Format> = {
  sentinel: sentinelFormat,
  waly: walyFormat,
  walctl: walctlFormat,
};

export function detectFormat(line: JsonLine): FormatName {
  const names = Object.keys(FORMATS) as FormatName[];
  const name = names.find((name) => FORMATS[name].recognises(line.fields));
  if (name) return name;
  const advice = "op" in line.fields
    ? 'lines with an "op" are for `walctl kv apply`'
    : "to keep each line as an entry, use `walctl append`";
  throw line.error(`this is not the walctl, waly or sentinel format; ${advice}`);
}
