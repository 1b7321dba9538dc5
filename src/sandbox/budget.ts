import process from "node:process";

/** A reading of the thread's CPU clock is reused for this long, since taking one is a system call. */
const MARK_LIFETIME_MS = 2;

let markCpuMs = 0;
let markedAt = Number.NEGATIVE_INFINITY;

export function threadCpuMs(): number {
  const { user, system } = process.threadCpuUsage();
  return (user + system) / 1000;
}

/**
 * The CPU time that one invocation has left. The cheap wall clock is watched, and the thread's CPU clock confirms,
 * so a guest is not blamed for time during which a busy machine did not run it.
 */
export class CpuBudget {
  private startedAt = 0;
  private startCpuMs = 0;

  constructor(private remainingMs: number) {}

  get exhausted(): boolean {
    return performance.now() - this.startedAt > this.remainingMs && threadCpuMs() - this.startCpuMs > this.remainingMs;
  }

  resume(): void {
    this.startedAt = performance.now();
    if (this.startedAt - markedAt > MARK_LIFETIME_MS) {
      markCpuMs = threadCpuMs();
      markedAt = this.startedAt;
    }
    this.startCpuMs = markCpuMs;
  }

  pause(): void {
    this.remainingMs -= Math.min(performance.now() - this.startedAt, threadCpuMs() - this.startCpuMs);
  }
}
