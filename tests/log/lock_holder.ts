// Takes a store's write lock in the middle of a commit, and keeps it until it is killed.
import { writeSync } from "node:fs";
import { Engine } from "../../src/engine/engine.ts";

const engine = await Engine.open(process.argv[2]);
engine.writeNow(engine.permit(), () => {
  writeSync(1, "locked\n");
  for (;;) engine.log.disk.pause(1000);
});
