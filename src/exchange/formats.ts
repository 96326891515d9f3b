import { WalError } from "../errors.ts";
import type { Format } from "./format.ts";
import { EXCHANGE_FORMATS, type ExchangeFormat } from "./format_names.ts";
import type { JsonLine } from "./json/line.ts";
import { sentinelFormat } from "./formats/sentinel.ts";
import { walctlFormat } from "./formats/walctl.ts";
import { walyFormat } from "./formats/waly.ts";

/** In the order in which they are tried: all three have a `data` field. */
export const FORMATS: Record<ExchangeFormat, Format> = {
  sentinel: sentinelFormat,
  waly: walyFormat,
  walctl: walctlFormat,
};

export function checkFormat(name: ExchangeFormat | undefined): void {
  if (name === undefined || EXCHANGE_FORMATS.includes(name)) return;
  const names = EXCHANGE_FORMATS.join(", ");
  throw new WalError("invalid", `there is no format ${JSON.stringify(name)}; use one of ${names}`);
}

export function detectFormat(line: JsonLine): ExchangeFormat {
  const names = Object.keys(FORMATS) as ExchangeFormat[];
  const name = names.find((name) => FORMATS[name].recognises(line.fields));
  if (name) return name;
  const advice = "op" in line.fields
    ? 'lines with an "op" are for `walctl kv apply`'
    : "to keep each line as an entry, use `walctl append`";
  throw line.error(`this is not the walctl, waly or sentinel format; ${advice}`);
}
