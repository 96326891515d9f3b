// Backup, archiving and restore. None replaces or deletes the only copy of anything unasked, and a
// restore gives a state that existed or says what it lacks.
export { type ArchiveReport, archiveSegments } from "./archive/archive.ts";
export type { ArchiveDestination } from "./archive/writer.ts";
export { backup, type BackupOptions, type BackupReport } from "./backup.ts";
export { restore, type RestoreOptions, type RestoreReport } from "./restore/restore.ts";
