import { EdgeError } from "../../base/http/edge-error.ts";
import type { Logger } from "../../base/telemetry/log.ts";
import type { SharedCount } from "../../base/threads/shared-count.ts";
import type { DataInput, HeadInput, Output, RequestInfo } from "../abi/filter/events.ts";
import type { GuestMetric } from "../capabilities/guest-metrics.ts";
import { RELINK_DELAY_MS, WorkerLink } from "../workers/link.ts";
import type { RunnerServices, Usage } from "../workers/versions.ts";
import type { Command, FilterToLoad, Reply, WasmFilter } from "./protocol.ts";
import type { FILTER_COUNTS, FilterVersion } from "./versions.ts";

const BATCH_SIZE = 128;

export type FilterCounts = Record<keyof typeof FILTER_COUNTS, SharedCount>;

/** A request's line to the guest. */
export interface Channel {
  send(input: HeadInput | DataInput): void;
  close(): void;
}

/** One thread's way to one version of a Wasm filter. Once retired, it stays linked only while requests pass through. */
export class FilterRunner {
  readonly log: Logger;
  private link: WorkerLink<Command, Reply> | undefined;
  private linkedAt = 0;
  private loss: string | undefined;
  private retired = false;

  /** `usage` and `counts` are those of all of the filter's versions. An `offline` filter must reach nothing. */
  constructor(
    readonly version: FilterVersion,
    readonly usage: Usage,
    readonly counts: FilterCounts,
    private readonly services: RunnerServices & { offline: boolean },
  ) {
    this.log = services.log.with({ site: this.filter.grants.site, filter: this.filter.settings.name });
  }

  get filter(): WasmFilter {
    return this.version.guest;
  }

  get started(): boolean {
    return this.link !== undefined;
  }

  /** Returns why it does not start, if it does not. */
  start(): Promise<string | undefined> {
    return this.linked().loaded;
  }

  /**
   * Throws an `EdgeError` when the filter can take no further request. Otherwise the request has been counted as
   * waiting, and the caller takes it off that count.
   */
  connect(info: RequestInfo, listener: (output: Output) => void): Channel {
    const { queue, connections } = this.filter.grants.limits;
    const { waiting, open } = this.counts;
    if (this.isResting()) throw new EdgeError("guest-unavailable", this.loss as string);
    if (!waiting.tryAdd(queue))
      throw new EdgeError("overloaded", `${queue} requests are waiting for it (limits.queue)`);
    if (!open.tryAdd(connections)) {
      waiting.add(-1);
      throw new EdgeError("overloaded", `${connections} requests are passing through it (limits.connections)`);
    }
    const link = this.linked();
    const id = link.begin({
      onReply: (reply) => "output" in reply && listener(reply.output),
      onLost: (cause) => listener({ kind: "fail", error: "guest-unavailable", cause }),
    });
    if (this.retired) void link.retire();
    link.post({ kind: "open", id, info });
    return {
      send: (input) => link.post({ kind: "input", id, input }),
      close: () => {
        open.add(-1);
        link.post({ kind: "close", id });
        link.finish(id);
      },
    };
  }

  /** The metrics that the guest defines. */
  measure(): Promise<GuestMetric[]> {
    if (!this.started || this.retired || this.isResting()) return Promise.resolve([]);
    const link = this.linked();
    return new Promise((resolve) => {
      const id = link.begin({
        onReply(reply) {
          link.finish(id);
          resolve("metrics" in reply ? reply.metrics : []);
        },
        onLost: () => resolve([]),
      });
      link.post({ kind: "measure", id });
    });
  }

  async retire(): Promise<void> {
    this.retired = true;
    await this.link?.retire();
  }

  private isResting(): boolean {
    return this.loss !== undefined && performance.now() - this.linkedAt < RELINK_DELAY_MS;
  }

  private linked(): WorkerLink<Command, Reply> {
    if (this.link && !this.link.isOver) return this.link;
    const { key, number: version, guest: filter } = this.version;
    const { site } = filter.grants;
    // The filters of a site that have a `vm_id` can reach one another's memory, so they have one Worker.
    const worker = filter.settings.vm_id === "" ? key : site;
    const guest: FilterToLoad = { ...filter, offline: this.services.offline };
    const target = { kind: "filter", worker, version, guest, tags: { site, filter: filter.settings.name } } as const;
    const link = new WorkerLink<Command, Reply>(this.services.broker, target, BATCH_SIZE);
    this.link = link;
    this.linkedAt = performance.now();
    this.loss = undefined;
    void link.ended.then((cause) => {
      // A refusal goes on to quote the guest's log.
      if (this.link === link) this.loss = cause?.split("\n")[0];
    });
    return link;
  }
}
