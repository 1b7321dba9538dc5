import { openCounts } from "../../base/threads/shared-count.ts";
import { guestKey, newUsage, type RunnerServices } from "../workers/versions.ts";
import type { Filter } from "./chain.ts";
import { FilterExchange } from "./filter-exchange.ts";
import { FilterRunner } from "./runner.ts";
import { FILTER_COUNTS, type FilterVersion } from "./versions.ts";

/** One thread's Wasm filters. One that a reload leaves as it was keeps its instance; one that keeps its name, its Worker. */
export class FilterRunners {
  /** By key: the version that serves, and one that a reload is trying. */
  private readonly known = new Map<string, FilterRunner[]>();
  private serving = new Map<string, FilterRunner>();

  constructor(
    private readonly services: RunnerServices,
    private readonly offline = false,
  ) {}

  all(): FilterRunner[] {
    return [...this.serving.values()];
  }

  /** Starts a filter ahead of `apply`. Returns why it does not start, if it does not. */
  start(version: FilterVersion): Promise<string | undefined> {
    return this.runnerOf(version).start();
  }

  /** Serves `versions`, and retires every other. */
  apply(versions: readonly FilterVersion[]): void {
    const earlier = this.serving;
    this.serving = new Map(versions.map((version) => [version.key, this.runnerOf(version)]));
    // A deployed secret changes a filter with no reload. It starts before the old version takes the Worker along.
    for (const [key, runner] of this.serving) {
      if (runner.started || !earlier.get(key)?.started) continue;
      void runner.start().then((refusal) => refusal && runner.log.error(`the filter does not start: ${refusal}`));
    }
    void this.retireOthers();
  }

  /** Lets go of the filters that were started and are not being served. */
  async retireOthers(): Promise<void> {
    const others = [...this.known.values()].flat().filter((runner) => this.serving.get(runner.version.key) !== runner);
    this.known.clear();
    for (const [key, runner] of this.serving) this.known.set(key, [runner]);
    await Promise.all(others.map((runner) => runner.retire()));
  }

  async retire(): Promise<void> {
    this.serving = new Map();
    await this.retireOthers();
  }

  find(site: string, name: string): Filter | undefined {
    const runner = this.serving.get(guestKey(site, name));
    return runner && ((request, next, context) => new FilterExchange(runner, request, next, context).start());
  }

  private runnerOf(version: FilterVersion): FilterRunner {
    const runners = this.known.get(version.key) ?? [];
    const same = runners.find((runner) => runner.version.number === version.number);
    if (same) return same;
    const counts = runners[0]?.counts ?? openCounts(version.memory, FILTER_COUNTS, this.services.thread);
    const services = { ...this.services, offline: this.offline };
    const runner = new FilterRunner(version, runners[0]?.usage ?? newUsage(), counts, services);
    this.known.set(version.key, [...runners, runner]);
    return runner;
  }
}
