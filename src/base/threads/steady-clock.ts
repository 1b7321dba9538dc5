/** `performance.now` starts from zero on each thread. This clock reads the same on all that have been aligned. */

let offsetMs = 0;

export function steadyNow(): number {
  return performance.now() + offsetMs;
}

/** The time of day at which the clock read zero. */
export function clockEpoch(): number {
  return Date.now() - steadyNow();
}

/** For a new thread, with the `clockEpoch` that the main thread has just taken. */
export function alignClock(epoch: number): void {
  offsetMs += clockEpoch() - epoch;
}
