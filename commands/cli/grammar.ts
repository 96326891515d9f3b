// Reads the notation of command definitions: `-f, --follow`, `--topic <T>`, `<STORE> [DATA...]`.
import type { Command, Flag } from "./command.ts";

export interface FlagShape {
  short?: string;
  long?: string;
  /** The name of its value, if it takes one. */
  value?: string;
  /** As in `--drop-consumed [on|off]`: the next word is its value only if it is one of the choices. */
  isOptional?: boolean;
}

export interface Operand {
  name: string;
  required: boolean;
  repeated: boolean;
}

export const HELP_FLAG: Flag = { flags: "-h, --help", help: "show this help" };

export function shapeOf(flag: Flag): FlagShape {
  const shape: FlagShape = {};
  for (const word of flag.flags.split(" ")) {
    const name = word.endsWith(",") ? word.slice(0, -1) : word;
    if (name.startsWith("--")) shape.long = name;
    else if (name.startsWith("-")) shape.short = name;
    else shape.value = name.slice(1, -1);
    if (name.startsWith("[")) shape.isOptional = true;
  }
  return shape;
}

/** Where a flag's value is found in `Flags`: `keyFile` for `--key-file`, `0` for a lone `-0`. */
export function keyOf({ long, short }: FlagShape): string {
  const [first, ...rest] = (long?.slice(2) ?? short!.slice(1)).split("-");
  return first + rest.map((word) => word[0].toUpperCase() + word.slice(1)).join("");
}

export function operandsOf(command: Command): Operand[] {
  return command.operands.split(" ").filter(Boolean).map((word) => {
    const repeated = word.includes("...");
    return { name: word.replace("...", "").slice(1, -1), required: word[0] === "<", repeated };
  });
}

/** `kv put STORE TABLE KEY [VALUE] [flags]` */
export function synopsis(command: Command): string {
  const operands = command.operands.replace(/[<>]/g, "");
  return [command.name, operands, command.flags.length ? "[flags]" : ""].filter(Boolean).join(" ");
}
