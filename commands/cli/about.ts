// What help and the manual say about walctl as a whole.
import manifest from "../../package.json" with { type: "json" };

export const VERSION: string = manifest.version;

export const TAGLINE = "a crash-safe log, queue and key-value store in a directory";

export const FIRST_EXAMPLES: string[] = [
  'walctl append events "deploy started" "deploy finished"',
  "walctl replay events",
  "walctl kv put events releases current v1.4",
  "walctl inspect events",
];

export const NOTATION: [string, string][] = [
  ["SIZE", "4096, 64K, 64MiB or 1gb. Every unit is a power of 1024."],
  ["DURATION", "200ms, 90s, 15m, 1h30m or 3d."],
  [
    "TIME",
    'ISO 8601, "2026-12-21 09:00" (local), @1766307600, today, 09:00, now, or 15m or "1 hour ago".',
  ],
  ["--", "Ends the flags, so that the operands after it may start with a dash."],
];

export const EXIT_CODES: [string, string][] = [
  ["0", "Done"],
  ["1", "Not found, or a condition did not hold"],
  ["2", "Bad usage or bad input; not a store; a limit was passed; a newer format version"],
  ["3", "Stored data is damaged or missing"],
  ["4", "Timed out waiting for a lock"],
  ["5", "Key missing or wrong"],
  ["6", "The system failed: disk full, I/O error, permission, network"],
];

export const ENVIRONMENT: [string, string][] = [
  ["WALCTL_KEY_FILE", "The key file of an encrypted store, when no flag names one."],
  ["WALCTL_PASSPHRASE", "The passphrase itself, when no flag names a file."],
  ["WALCTL_NATS_USER", "With WALCTL_NATS_PASSWORD, the login for `--nats`."],
  ["WALCTL_NATS_TOKEN", "The token for `--nats`."],
  ["WALCTL_HISTORY", "The file for the history of `walctl client`. If it is empty, none is kept."],
  ["WALCTL_DEBUG", "Adds a stack trace to the message for an unexpected failure."],
  ["NO_COLOR", "Turns colour off when it is set and not empty."],
];
