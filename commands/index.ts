// Every command, in the order that help lists them. A command's file is loaded only when it is used.
import type { Command } from "./cli/command.ts";

type Loader = () => Promise<{ commands: Command[] }>;

/** Under each heading, the first word of a command and the file that defines it. */
const SECTIONS: Record<string, Record<string, Loader>> = {
  "The log": {
    create: () => import("./log/create.ts"),
    config: () => import("./log/config.ts"),
    append: () => import("./log/append.ts"),
    replay: () => import("./log/replay.ts"),
  },
  "Looking and mending": {
    inspect: () => import("./looking_and_mending/inspect.ts"),
    verify: () => import("./looking_and_mending/verify.ts"),
    repair: () => import("./looking_and_mending/repair.ts"),
    checkpoint: () => import("./looking_and_mending/checkpoint.ts"),
  },
  "Tables and blocks": {
    kv: () => import("./tables/kv.ts"),
    block: () => import("./tables/block.ts"),
    vacuum: () => import("./tables/vacuum.ts"),
  },
  "Queue": {
    consume: () => import("./queue/consume.ts"),
    cursor: () => import("./queue/cursor.ts"),
    job: () => import("./queue/job.ts"),
  },
  "Upkeep": {
    rotate: () => import("./upkeep/rotate.ts"),
    trim: () => import("./upkeep/trim.ts"),
    truncate: () => import("./upkeep/truncate.ts"),
    erase: () => import("./upkeep/erase.ts"),
    backup: () => import("./upkeep/backup.ts"),
    restore: () => import("./upkeep/restore.ts"),
    export: () => import("./upkeep/export.ts"),
    import: () => import("./upkeep/import.ts"),
  },
  "Keys": {
    keygen: () => import("./keys/keygen.ts"),
    encrypt: () => import("./keys/encrypt.ts"),
    decrypt: () => import("./keys/decrypt.ts"),
    rekey: () => import("./keys/rekey.ts"),
  },
  "Network": {
    serve: () => import("./network/serve.ts"),
    client: () => import("./network/client.ts"),
    ship: () => import("./network/ship.ts"),
  },
  "Shell": {
    completions: async () =>
      (await import("./shell/completions.ts")).completionsOf(loadAllCommands),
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
