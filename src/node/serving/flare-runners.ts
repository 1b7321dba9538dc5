import type { Flare } from "../../guests/flares/protocol.ts";
import { FlareRunner } from "../../guests/flares/runner.ts";
import { GuestThread, newUsage, type ThreadServices } from "../../guests/flares/thread.ts";
import type { Plan } from "./plan.ts";

function keyOf(site: string, flare: string): string {
  return `${site}/${flare}`;
}

/** The node's flares. One that keeps its site and name through a reload keeps its Worker and its WebSockets. */
export class FlareRunners {
  private runners = new Map<string, FlareRunner>();

  constructor(private readonly services: ThreadServices) {}

  all(): FlareRunner[] {
    return [...this.runners.values()];
  }

  find(site: string, flare: string): FlareRunner | undefined {
    return this.runners.get(keyOf(site, flare));
  }

  get(site: string, flare: string): FlareRunner {
    const runner = this.find(site, flare);
    if (!runner) throw new Error(`the site ${site} has no flare ${flare}`);
    return runner;
  }

  apply({ config, flares }: Plan): void {
    const previous = this.runners;
    this.services.spare.keep(flares.length > 0);
    this.runners = new Map();
    for (const flare of flares) {
      const key = keyOf(flare.grants.site, flare.name);
      const kept = previous.get(key);
      kept?.update(flare, config.node.worker_idle_ms);
      this.runners.set(key, kept ?? new FlareRunner(flare, this.services, config.node.worker_idle_ms));
      previous.delete(key);
    }
    for (const removed of previous.values()) void removed.retire();
  }

  /** Throws an `EdgeError` if the flare cannot start. It runs in a Worker of its own, and no handler is called. */
  async tryOut(flare: Flare): Promise<void> {
    const thread = new GuestThread(flare, this.services, newUsage());
    try {
      await thread.run({ kind: "start" });
    } finally {
      thread.drain();
    }
  }

  async closeConnections(): Promise<void> {
    await Promise.all(Array.from(this.runners.values(), (runner) => runner.closeConnections()));
  }

  async retire(): Promise<void> {
    this.services.spare.keep(false);
    await Promise.all(Array.from(this.runners.values(), (runner) => runner.retire()));
  }
}
