import { isDeepStrictEqual } from "node:util";
import type { Logger, LogLevel } from "../../base/telemetry/log.ts";
import type { Filter } from "./chain.ts";
import { FilterExchange } from "./filter-exchange.ts";
import type { WasmFilter } from "./protocol.ts";
import { FilterRunner } from "./runner.ts";
import { FilterThread } from "./thread.ts";

function keyOf({ grants, settings }: WasmFilter): string {
  return `${grants.site}/${settings.name}`;
}

function isSame(a: WasmFilter, b: WasmFilter): boolean {
  return a === b || isDeepStrictEqual({ ...a, module: a.module.sha256 }, { ...b, module: b.module.sha256 });
}

/** The node's Wasm filters. One that a reload leaves as it was keeps its instance; one that keeps its name, its Worker. */
export class FilterRunners {
  /** By site and name: the version that serves, and one that a reload is trying. */
  private readonly versions = new Map<string, FilterRunner[]>();
  private readonly threads = new Map<string, FilterThread>();
  private serving: FilterRunner[] = [];
  private byKey = new Map<string, FilterRunner>();
  private level: LogLevel = "info";

  constructor(
    private readonly log: Logger,
    private readonly offline = false,
  ) {}

  all(): readonly FilterRunner[] {
    return this.serving;
  }

  /** Starts a filter ahead of `apply`. Returns why it does not start, if it does not. */
  start(filter: WasmFilter): Promise<string | undefined> {
    return this.runnerOf(filter).start();
  }

  /** Serves `filters`, and retires every other. */
  apply(filters: readonly WasmFilter[], level: LogLevel): void {
    const wasRunning = new Set(this.serving.filter((runner) => runner.running).map(({ filter }) => keyOf(filter)));
    this.serving = filters.map((filter) => this.runnerOf(filter));
    // A deployed secret changes a filter with no reload. It starts before the old version takes the Worker along.
    for (const runner of this.serving.filter(({ running, filter }) => !running && wasRunning.has(keyOf(filter)))) {
      void runner.start().then((refusal) => refusal && runner.log.error(`the filter does not start: ${refusal}`));
    }
    this.byKey = new Map(this.serving.map((runner) => [keyOf(runner.filter), runner]));
    this.level = level;
    for (const [key, thread] of this.threads) {
      if (thread.ending) this.threads.delete(key);
      else thread.post({ kind: "level", level });
    }
    void this.retireOthers();
  }

  /** Lets go of the filters that were started and are not being served. */
  async retireOthers(): Promise<void> {
    const kept = new Set(this.serving);
    const others = [...this.versions.values()].flat().filter((runner) => !kept.has(runner));
    this.versions.clear();
    for (const runner of kept) this.versions.set(keyOf(runner.filter), [runner]);
    await Promise.all(others.map((runner) => runner.retire()));
  }

  async retire(): Promise<void> {
    this.serving = [];
    await this.retireOthers();
  }

  find(site: string, name: string): Filter | undefined {
    const runner = this.byKey.get(`${site}/${name}`);
    return runner && ((request, next, context) => new FilterExchange(runner, request, next, context).start());
  }

  private runnerOf(filter: WasmFilter): FilterRunner {
    const versions = this.versions.get(keyOf(filter)) ?? [];
    const known = versions.find((runner) => isSame(runner.filter, filter));
    if (known) return known;
    const runner = new FilterRunner(filter, versions[0]?.usage ?? { requests: 0, failures: new Map() }, {
      log: this.log,
      offline: this.offline,
      threadFor: (wanted) => this.threadFor(wanted),
    });
    this.versions.set(keyOf(filter), [...versions, runner]);
    return runner;
  }

  /** The filters of a site that have a `vm_id` can reach one another's memory, so they have one Worker. */
  private threadFor(filter: WasmFilter): FilterThread {
    const key = filter.settings.vm_id === "" ? keyOf(filter) : filter.grants.site;
    const known = this.threads.get(key);
    if (known && !known.ending) return known;
    const thread = new FilterThread(this.log);
    thread.post({ kind: "level", level: this.level });
    this.threads.set(key, thread);
    return thread;
  }
}
