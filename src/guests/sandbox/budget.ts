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
  /** At most this much had been used at the last look. */
  private usedMs = 0;

  constructor(
    private remainingMs: number,
    private excusesOneStep = true,
  ) {}

  /**
   * The step that first passes the limit is not counted. A thread's CPU clock also runs while its virtual machine is
   * paused or its heap is collected, and one such stall must not fail a guest that has done next to nothing.
   */
  isExhausted(): boolean {
    const beforeStepMs = this.usedMs;
    this.usedMs = performance.now() - this.startedAt;
    if (this.usedMs > this.remainingMs) this.usedMs = Math.min(this.usedMs, threadCpuMs() - this.startCpuMs);
    if (this.usedMs <= this.remainingMs) return false;
    if (!this.excusesOneStep) return true;
    this.excusesOneStep = false;
    this.remainingMs -= beforeStepMs;
    this.resume();
    return false;
  }

  resume(): void {
    this.startedAt = performance.now();
    if (this.startedAt - markedAt > MARK_LIFETIME_MS) {
      markCpuMs = threadCpuMs();
      markedAt = this.startedAt;
    }
    this.startCpuMs = markCpuMs;
    this.usedMs = 0;
  }

  pause(): void {
    this.remainingMs -= Math.min(performance.now() - this.startedAt, threadCpuMs() - this.startCpuMs);
  }
}
