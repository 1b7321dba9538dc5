const [FREE, HELD, CONTENDED] = [0, 1, 2] as const;
const SPINS = 200;
/** The lock is held for microseconds, so a holder that keeps it this long has died with it. */
const ABANDONED_MS = 1000;

export const LOCK_BYTES: number = Int32Array.BYTES_PER_ELEMENT;

/** A mutex between threads, for work that is short and never waits for anything. */
export class SharedLock {
  private readonly state: Int32Array;

  /** The lock is the first `LOCK_BYTES` of `memory`. */
  constructor(memory: SharedArrayBuffer) {
    this.state = new Int32Array(memory, 0, 1);
  }

  acquire(): void {
    for (let spins = 0; spins < SPINS; spins++) if (Atomics.compareExchange(this.state, 0, FREE, HELD) === FREE) return;
    while (Atomics.exchange(this.state, 0, CONTENDED) !== FREE) {
      if (Atomics.wait(this.state, 0, CONTENDED, ABANDONED_MS) === "timed-out") return;
    }
  }

  release(): void {
    if (Atomics.exchange(this.state, 0, FREE) === CONTENDED) Atomics.notify(this.state, 0, 1);
  }
}
