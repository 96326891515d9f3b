// Uses the terminal code as a command would. The tests run it with the name of a scene.
import { paint } from "../../../commands/terminal/colour.ts";
import { say, sayOnTerminal, stdout } from "../../../commands/terminal/output.ts";
import { Progress } from "../../../commands/terminal/progress.ts";
import { askPassword, requireConsent } from "../../../commands/terminal/prompt.ts";

const scenes: Record<string, () => unknown> = {
  /** The lines of `seq 200000`, in writes of every kind and size. */
  count() {
    for (let next = 1, turn = 0; next <= 200_000; turn++) {
      const length = Math.min([1, 3, 700, 2000, 1, 30_000, 2][turn % 7], 200_001 - next);
      const text = Array.from({ length }, () => `${next++}\n`).join("");
      stdout.write(turn % 2 ? text : Buffer.from(text));
    }
  },
  speak() {
    stdout.write(`${paint("red", "data")}\n`);
    say("said \x1b[2J");
    sayOnTerminal("aside");
  },
  async work() {
    const progress = new Progress("Working", 1000);
    const timer = setInterval(() => progress.update(500), 10);
    await new Promise((resolve) => process.stdin.once("end", resolve).resume());
    clearInterval(timer);
    progress.done();
  },
  async passwords() {
    stdout.write(
      `lengths ${(await askPassword("First")).length} ${(await askPassword("Second")).length}\n`,
    );
  },
  consent: () => requireConsent("Erase it?", false),
};

try {
  await scenes[process.argv[2]]();
  stdout.flush();
  process.exit(0);
} catch (error) {
  say(String(error));
  process.exit(9);
}
