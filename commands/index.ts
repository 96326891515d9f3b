// Every command, in the order that help lists them. A command's file is loaded only when it is used.
import type { Command } from "./command.ts";

type Loader = () => Promise<{ commands: Command[] }>;

/** Under each heading, the first word of a command and the file that defines it. */
const SECTIONS: Record<string, Record<string, Loader>> = {
  "The log": {
    create: () => import("./create.ts"),
    config: () => import("./config.ts"),
    append: () => import("./append.ts"),
    replay: () => import("./replay.ts"),
  },
  "Looking and mending": {
    inspect: () => import("./inspect.ts"),
    verify: () => import("./verify.ts"),
    repair: () => import("./repair.ts"),
    checkpoint: () => import("./checkpoint.ts"),
  },
  "Tables and blocks": {
    kv: () => import("./kv.ts"),
    block: () => import("./block.ts"),
  },
  "Queue": {
    consume: () => import("./consume.ts"),
    cursor: () => import("./cursor.ts"),
  },
  "Upkeep": {
    rotate: () => import("./rotate.ts"),
    trim: () => import("./trim.ts"),
    truncate: () => import("./truncate.ts"),
    erase: () => import("./erase.ts"),
    backup: () => import("./backup.ts"),
    restore: () => import("./restore.ts"),
    export: () => import("./export.ts"),
    import: () => import("./import.ts"),
  },
  "Keys": {
    keygen: () => import("./keygen.ts"),
    encrypt: () => import("./encrypt.ts"),
    decrypt: () => import("./decrypt.ts"),
    rekey: () => import("./rekey.ts"),
  },
  "Network": {
    serve: () => import("./serve.ts"),
    client: () => import("./client.ts"),
    ship: () => import("./ship.ts"),
  },
  "Shell": {
    completions: async () => (await import("./completions.ts")).completionsOf(loadAllCommands),
  },
};

export interface Section {
  title: string;
  commands: Command[];
}

/** The command called `word`, or those of the group called `word`; none if it is unknown. */
export async function loadCommands(word: string): Promise<Command[]> {
  const section = Object.values(SECTIONS).find((loaders) => Object.hasOwn(loaders, word));
  return section ? (await section[word]()).commands : [];
}

export async function loadSections(): Promise<Section[]> {
  const sections: Section[] = [];
  for (const [title, loaders] of Object.entries(SECTIONS)) {
    const files = await Promise.all(Object.values(loaders).map((load) => load()));
    sections.push({ title, commands: files.flatMap((file) => file.commands) });
  }
  return sections;
}

export async function loadAllCommands(): Promise<Command[]> {
  return (await loadSections()).flatMap(({ commands }) => commands);
}
