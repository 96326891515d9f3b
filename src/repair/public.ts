// `repair` on the disk that its options name.
import { realDisk } from "../io/mod.ts";
import { repair as repairOn, type RepairOptions, type RepairReport } from "./repair.ts";

export function repair(path: string, options: RepairOptions = {}): Promise<RepairReport> {
  return repairOn(options.disk ?? realDisk, path, options);
}
