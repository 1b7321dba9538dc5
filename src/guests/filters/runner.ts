import { EdgeError, type EdgeErrorCode } from "../../base/http/edge-error.ts";
import type { Logger } from "../../base/telemetry/log.ts";
import type { DataInput, HeadInput, Output, RequestInfo } from "../abi/filter/events.ts";
import type { GuestMetric } from "../capabilities/guest-metrics.ts";
import type { Answer, WasmFilter } from "./protocol.ts";
import type { FilterThread } from "./thread.ts";

/** How long a filter answers 503 after it failed to load, so that a fault cannot start Workers in a tight loop. */
const RELOAD_DELAY_MS = 250;

/** What a filter has done since the node started. */
export interface FilterUsage {
  requests: number;
  failures: Map<EdgeErrorCode, number>;
}

export interface RunnerServices {
  log: Logger;
  offline: boolean;
  threadFor(filter: WasmFilter): FilterThread;
}

/** A request's line to the guest. */
export interface Channel {
  send(input: HeadInput | DataInput): void;
  close(): void;
}

/** One version of a Wasm filter. Once retired, it stays loaded only while requests are passing through it. */
export class FilterRunner {
  readonly log: Logger;
  /** Messages that are waiting for the guest. */
  waiting = 0;
  /** Of bodies that the guest has been given and has not let go. */
  heldBytes = 0;
  private open = 0;
  private retired = false;
  private loadedAt = 0;
  private loaded: { thread: FilterThread; ticket: number; answer: Promise<Answer> } | undefined;

  constructor(
    readonly filter: WasmFilter,
    readonly usage: FilterUsage,
    private readonly services: RunnerServices,
  ) {
    this.log = services.log.with({ site: filter.grants.site, filter: filter.settings.name });
  }

  get running(): boolean {
    return this.loaded !== undefined;
  }

  /** Returns why it does not start, if it does not. */
  async start(): Promise<string | undefined> {
    return (await this.load().answer).refusal;
  }

  /** Throws an `EdgeError` when the filter can take no further request. */
  connect(info: RequestInfo, listener: (output: Output) => void): Channel {
    const { queue, connections } = this.filter.grants.limits;
    if (this.waiting >= queue) throw new EdgeError("overloaded", `${queue} requests are waiting for it (limits.queue)`);
    if (this.open >= connections) {
      throw new EdgeError("overloaded", `${connections} requests are passing through it (limits.connections)`);
    }
    if (this.loaded?.thread.ending && performance.now() - this.loadedAt < RELOAD_DELAY_MS) {
      throw new EdgeError("guest-unavailable", this.loaded.thread.ending);
    }
    const { thread, ticket: program } = this.load();
    const stream = thread.listen(listener);
    this.open++;
    thread.post({ kind: "open", stream, program, info });
    return {
      send: (input) => thread.post({ kind: "input", stream, input }),
      close: () => {
        thread.close(stream);
        if (--this.open === 0 && this.retired) void this.unload();
      },
    };
  }

  async measure(): Promise<GuestMetric[]> {
    const program = this.loaded?.ticket ?? 0;
    return (await this.loaded?.thread.ask((ticket) => ({ kind: "measure", ticket, program })).answer)?.metrics ?? [];
  }

  async retire(): Promise<void> {
    this.retired = true;
    if (this.open === 0) await this.unload();
  }

  private load(): NonNullable<FilterRunner["loaded"]> {
    if (this.loaded && !this.loaded.thread.ending) return this.loaded;
    const { filter, services } = this;
    const thread = services.threadFor(filter);
    thread.users++;
    this.loadedAt = performance.now();
    const loaded = { thread, ...thread.ask((ticket) => ({ kind: "load", ticket, filter, offline: services.offline })) };
    this.loaded = loaded;
    void loaded.answer.then(({ refusal }) => {
      if (refusal !== undefined) setTimeout(() => this.loaded === loaded && this.unload(), RELOAD_DELAY_MS);
    });
    return loaded;
  }

  private async unload(): Promise<void> {
    if (!this.loaded) return;
    const { thread, ticket: program } = this.loaded;
    this.loaded = undefined;
    await thread.ask((ticket) => ({ kind: "unload", ticket, program })).answer;
    if (--thread.users === 0) thread.end("it has stopped");
  }
}
