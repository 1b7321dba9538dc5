import { guestKey, type RunnerServices } from "../workers/versions.ts";
import { FlareRunner } from "./runner.ts";
import type { FlareVersion } from "./versions.ts";

/** One thread's flares. One that keeps its site and name through a reload keeps its Worker and its WebSockets. */
export class FlareRunners {
  private runners = new Map<string, FlareRunner>();

  constructor(private readonly services: RunnerServices) {}

  all(): FlareRunner[] {
    return [...this.runners.values()];
  }

  find(site: string, flare: string): FlareRunner | undefined {
    return this.runners.get(guestKey(site, flare));
  }

  get(site: string, flare: string): FlareRunner {
    const runner = this.find(site, flare);
    if (!runner) throw new Error(`the site ${site} has no flare ${flare}`);
    return runner;
  }

  apply(versions: readonly FlareVersion[], idleMs: number): void {
    const previous = this.runners;
    this.runners = new Map();
    for (const version of versions) {
      const kept = previous.get(version.key);
      kept?.update(version, idleMs);
      this.runners.set(version.key, kept ?? new FlareRunner(version, this.services, idleMs));
      previous.delete(version.key);
    }
    for (const removed of previous.values()) void removed.retire();
  }

  async closeConnections(): Promise<void> {
    await Promise.all(Array.from(this.runners.values(), (runner) => runner.closeConnections()));
  }

  async retire(): Promise<void> {
    await Promise.all(Array.from(this.runners.values(), (runner) => runner.retire()));
  }
}
