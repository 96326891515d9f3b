// Ends a command together with all that it has started. The command leads a session of its own.
const fs = process.getBuiltinModule("node:fs");

const GRACE_MS = 5000;
const POLL_MS = 25;

interface ProcessInfo {
  pid: number;
  parent: number;
  session: number;
  /** Tells the process from a later one that gets its number. */
  startTime: string;
}

/** The processes that have not ended. Undefined where there is no /proc. */
function listProcesses(): ProcessInfo[] | undefined {
  let names: string[];
  try {
    names = fs.readdirSync("/proc").filter((name) => /^\d+$/.test(name));
  } catch {
    return undefined;
  }
  const found = names.flatMap((name) => {
    try {
      const text = fs.readFileSync(`/proc/${name}/stat`, "latin1");
      const fields = text.slice(text.lastIndexOf(")") + 2).split(" ");
      const [pid, parent, session] = [name, fields[1], fields[3]].map(Number);
      return fields[0] === "Z" ? [] : [{ pid, parent, session, startTime: fields[19] }];
    } catch {
      return [];
    }
  });
  return found.length > 0 ? found : undefined;
}

/** False if there is no such process or group. */
export function signalProcess(pid: number, signal: NodeJS.Signals | 0): boolean {
  try {
    return process.kill(pid, signal);
  } catch {
    return false;
  }
}

/** Sends SIGTERM, and SIGKILL to whatever is left 5 s later. */
export async function endProcessTree(leader: number): Promise<void> {
  // A child that has left the session is known by its parent, which may end first.
  const known = new Map<number, string>();
  const targets = (): number[] => {
    const all = listProcesses();
    if (!all) return signalProcess(-leader, 0) ? [-leader] : [];
    const members = new Set(
      all.filter(({ pid, session, startTime }) =>
        session === leader || known.get(pid) === startTime
      ),
    );
    for (const { pid, startTime } of members) {
      known.set(pid, startTime);
      for (const other of all) if (other.parent === pid) members.add(other);
    }
    return Array.from(members, ({ pid }) => pid);
  };
  for (const pid of targets()) signalProcess(pid, "SIGTERM");
  const endMs = performance.now() + GRACE_MS;
  for (let left; (left = targets()).length > 0;) {
    if (performance.now() >= endMs) {
      for (const pid of [-leader, ...left]) signalProcess(pid, "SIGKILL");
      return;
    }
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  }
}
