// The shape of a command definition. Parsing, help, completions and the manual all read it.

export interface Flag {
  /** As help shows it: `--topic <T>`, `-f, --follow`. */
  flags: string;
  help: string;
  choices?: readonly string[];
  /** It may be given several times. The values are joined by NUL, which no argument can hold. */
  repeats?: boolean;
}

/** Flag values by camelCase long name: the text given, or true for a flag without a value. */
export type Flags = Record<string, string | true | undefined>;

export interface Command {
  /** `append`, or `kv put` for a command in a group. */
  name: string;
  /** `<STORE> [DATA...]`: required, optional and repeated operands. */
  operands: string;
  /** One line, for the list of commands. */
  summary: string;
  /** A short paragraph or two, for `--help` and the manual. */
  description?: string;
  flags: Flag[];
  /** Operands (`DATA`) and flags (`--if-value`) that may be any bytes; read them with `exactBytes`. */
  binary?: string[];
  /** Shell lines that the tests run in order, in an empty directory. */
  examples: string[];
  /** Resolves to the exit code, or to nothing for 0. Failures are thrown as `WalError`. */
  run(operands: string[], flags: Flags): Promise<number | void>;
}
