import { dropSpare, keepSpare, startThread, type Thread } from "../../base/platform/workers.ts";

/** Starting the next spare at once would compete with the request that took the last. */
const REFILL_DELAY_MS = 50;

/** Keeps one Worker for flares started, with no flare in it, so that a first request need not wait for that. */
export class SpareWorker {
  private timer: ReturnType<typeof setTimeout> | undefined;
  private isWanted = false;

  /** `isWanted`: there is a flare that might need it. */
  keep(isWanted: boolean): void {
    this.isWanted = isWanted;
    clearTimeout(this.timer);
    if (isWanted) keepSpare("flare");
    else dropSpare("flare");
  }

  take(onDeath: (reason: string) => void): Thread {
    clearTimeout(this.timer);
    this.timer = setTimeout(() => this.keep(this.isWanted), REFILL_DELAY_MS);
    return startThread("flare", onDeath);
  }
}
