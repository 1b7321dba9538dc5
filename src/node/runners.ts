import type { FlareStatus } from "../admin/status.ts";
import { FlareRunner } from "../guest/runner.ts";
import type { ThreadServices } from "../guest/thread.ts";
import type { Plan } from "./plan.ts";

function keyOf(site: string, flare: string): string {
  return `${site}/${flare}`;
}

/** The node's flares. One that keeps its site and name through a reload keeps its Worker and its WebSockets. */
export class Runners {
  private runners = new Map<string, FlareRunner>();

  constructor(private readonly services: ThreadServices) {}

  get(site: string, flare: string): FlareRunner {
    const runner = this.runners.get(keyOf(site, flare));
    if (!runner) throw new Error(`the site ${site} has no flare ${flare}`);
    return runner;
  }

  apply({ config, flares }: Plan): void {
    const previous = this.runners;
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

  status(): FlareStatus[] {
    return Array.from(this.runners.values(), ({ flare: { name, grants, module }, backlog, connections }) => {
      const activity = { running: backlog !== undefined, queued: backlog ?? 0, connections: connections.size };
      return { site: grants.site, name, abi: module.abi, sha256: module.sha256, ...activity };
    });
  }

  async closeConnections(): Promise<void> {
    await Promise.all(Array.from(this.runners.values(), (runner) => runner.closeConnections()));
  }

  async retire(): Promise<void> {
    await Promise.all(Array.from(this.runners.values(), (runner) => runner.retire()));
  }
}
