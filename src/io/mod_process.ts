// Child processes and listening sockets, which most commands never load.
export { interruptSessions, runShell, type ShellJob, type ShellOutcome } from "./process/child.ts";
export {
  listen,
  type Listener,
  type Peer,
  type PeerEvents,
  type TlsIdentity,
} from "./process/sockets.ts";
