import { startThread, type Thread } from "../platform/workers.ts";

/** Starting the next spare at once would compete with the request that took the last. */
const REFILL_DELAY_MS = 50;

/** Keeps one guest Worker started, with no flare in it, so that a first request need not wait for that. */
export class SpareWorker {
  private spare: { thread: Thread; onDeath(reason: string): void } | undefined;
  private timer: ReturnType<typeof setTimeout> | undefined;
  private isWanted = false;

  /** Whether there is a flare that might need it. */
  set wanted(isWanted: boolean) {
    this.isWanted = isWanted;
    clearTimeout(this.timer);
    if (isWanted) this.spare ??= this.start();
    else {
      this.spare?.thread.stop();
      this.spare = undefined;
    }
  }

  take(onDeath: (reason: string) => void): Thread {
    const taken = this.spare ?? this.start();
    this.spare = undefined;
    taken.onDeath = onDeath;
    clearTimeout(this.timer);
    this.timer = setTimeout(() => {
      this.wanted = this.isWanted;
    }, REFILL_DELAY_MS);
    return taken.thread;
  }

  private start(): NonNullable<SpareWorker["spare"]> {
    const spare = {
      thread: startThread("guest", (reason) => spare.onDeath(reason)),
      onDeath: (_reason: string): void => {
        this.spare = undefined;
      },
    };
    return spare;
  }
}
