/**
 * Thrown by a job that cannot run yet, before it adds anything. The job keeps its place in the
 * queue, and runs again once `clearWay` has resolved. If that rejects, so does the write.
 */
export class Postponed {
  /** With `stepsAside`, later work goes ahead meanwhile, since it may be what clears the way. */
  constructor(readonly clearWay: () => Promise<void>, readonly options = { stepsAside: false }) {}
}
