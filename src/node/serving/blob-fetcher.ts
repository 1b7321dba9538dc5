import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../../base/errors.ts";
import type { Logger } from "../../base/telemetry/log.ts";

const MAX_AT_ONCE = 4;
const FIRST_RETRY_MS = 25;
const LONGEST_RETRY_MS = 2000;

/** Keeps trying to get things from other members for as long as they are wanted. A neighbour may not have them yet. */
export class BlobFetcher {
  /** By ID, most urgent first. An attempt returns whether it has succeeded. */
  private wanted = new Map<string, () => Promise<boolean>>();
  private readonly active = new Set<string>();
  private readonly retryMs = new Map<string, number>();
  private busy = 0;

  constructor(
    private readonly onArrival: () => void,
    private readonly log: Logger,
  ) {}

  want(attempts: Map<string, () => Promise<boolean>>): void {
    this.wanted = attempts;
    for (const id of this.retryMs.keys()) if (!attempts.has(id)) this.retryMs.delete(id);
    this.fill();
  }

  private fill(): void {
    for (const [id, attempt] of this.wanted) {
      if (this.busy >= MAX_AT_ONCE) return;
      if (!this.active.has(id)) void this.run(id, attempt);
    }
  }

  private async run(id: string, attempt: () => Promise<boolean>): Promise<void> {
    this.active.add(id);
    this.busy++;
    const arrived = await attempt().catch((error) => {
      this.log.throttled("fetch", "error", `cannot store what a member sent: ${messageOf(error)}`);
      return false;
    });
    this.busy--;
    if (arrived) {
      this.wanted.delete(id);
      this.onArrival();
    } else {
      this.fill();
      const delayMs = this.retryMs.get(id) ?? FIRST_RETRY_MS;
      this.retryMs.set(id, Math.min(LONGEST_RETRY_MS, delayMs * 1.5));
      await sleep(delayMs);
    }
    this.active.delete(id);
    this.fill();
  }
}
