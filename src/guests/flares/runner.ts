import { EdgeError } from "../../base/http/edge-error.ts";
import type { Client } from "../../base/http/message.ts";
import type { Logger } from "../../base/telemetry/log.ts";
import { openCounts, type SharedCount } from "../../base/threads/shared-count.ts";
import type { HttpEvent, HttpOutcome, Outcome, SocketEvent, SocketOutcome } from "../abi/events.ts";
import { RELINK_DELAY_MS } from "../workers/link.ts";
import { newUsage, type RunnerServices, type Usage } from "../workers/versions.ts";
import { FlareLink, type SignalListener } from "./flare-link.ts";
import type { Flare } from "./protocol.ts";
import { backlogLayout, FLARE_COUNTS, type FlareVersion } from "./versions.ts";

/** Request and response bodies that one flare holds at once, or `limits.body_bytes` where that is more. */
const MAX_BUFFERED_BYTES = 128 * 1024 * 1024;
/** Behind this many, a request is dropped if its client leaves, or an overload would outlast its cause. */
const LONG_QUEUE = 100;

/** A WebSocket connection that a flare serves. */
export interface FlareConnection {
  /** Closes it with 1001. Settles once the flare has seen the close event. */
  goAway(): Promise<void>;
}

/**
 * One gateway thread's way to a flare, across its versions. It links to Workers as they are needed, and lets go of them
 * when idle. A new version is loaded into the same Workers, so with one a spark read and write stay atomic through a
 * reload.
 */
export class FlareRunner {
  /** This thread's. */
  readonly connections = new Set<FlareConnection>();
  readonly log: Logger;
  readonly usage: Usage = newUsage();
  /** Of all threads. */
  readonly counts: Record<keyof typeof FLARE_COUNTS, SharedCount>;
  /** By the index of the Worker. */
  private links: (FlareLink | undefined)[] = [];
  /** Those too of earlier versions that still have jobs. */
  private readonly allLinks = new Set<FlareLink>();
  private backlogs: SharedCount[];
  private retired = false;
  private longestFetchMs = 0;
  private lastLoss: { at: number; cause: string } | undefined;

  constructor(
    private version: FlareVersion,
    private readonly services: RunnerServices,
    private idleMs: number,
  ) {
    this.log = services.log.with({ site: this.flare.grants.site, flare: this.flare.name });
    this.counts = openCounts(version.memory.counts, FLARE_COUNTS, services.thread);
    this.backlogs = this.openBacklogs();
  }

  get flare(): Flare {
    return this.version.guest;
  }

  get key(): string {
    return this.version.key;
  }

  /** The names of the Workers that it may have. */
  get workerNames(): string[] {
    return Array.from({ length: this.flare.grants.threads }, (_, index) => this.workerName(index));
  }

  /** Of all of its Workers since the node started. */
  get cpuMs(): number {
    return Number(Atomics.load(new BigInt64Array(this.version.memory.cpuMicros), 0)) / 1000;
  }

  update(version: FlareVersion, idleMs: number): void {
    this.idleMs = idleMs;
    if (version.number === this.version.number) return;
    const earlier = this.links;
    this.version = version;
    this.links = [];
    this.backlogs = this.openBacklogs();
    this.lastLoss = undefined;
    for (const [index, link] of earlier.entries()) {
      // The new link comes first, or the Worker would stop with the old one.
      if (link && !link.isOver && index < this.flare.grants.threads) this.link(index).wasUsed = true;
      void link?.retire();
    }
    for (const link of this.allLinks) link.shortenTimeout(this.flare.grants.limits.timeout_ms);
    if (!this.flare.module.handlers.websocket) void this.closeConnections();
  }

  /** Throws `overloaded` when the queue is full. */
  checkQueue(): void {
    if (this.counts.queue.total >= this.flare.grants.limits.queue) throw this.queueIsFull();
  }

  /** Counts bytes of bodies as held, or as released when negative. Returns false once too many are held. */
  countBuffered(bytes: number): boolean {
    return this.counts.bufferedBytes.add(bytes) <= Math.max(MAX_BUFFERED_BYTES, this.flare.grants.limits.body_bytes);
  }

  /** A connection has one event under way at a time, so `limits.connections` bounds these and none is shed. */
  run(event: SocketEvent): Promise<SocketOutcome>;
  run(event: HttpEvent, client: Client): Promise<HttpOutcome>;
  run(event: HttpEvent, client: Client, listener: SignalListener): Promise<unknown>;
  run(event: HttpEvent | SocketEvent, client?: Client, listener?: SignalListener): Promise<Outcome> {
    const { queue } = this.counts;
    const index = this.backlogs.length > 0 ? this.leastBusy() : 0;
    const known = this.links[index];
    const link = known && !known.isOver ? known : this.link(index);
    if (event.kind !== "http") queue.add(1);
    else if (!queue.tryAdd(this.flare.grants.limits.queue)) throw this.queueIsFull();
    const outcome = link.run(event, queue.total >= LONG_QUEUE ? client : undefined, listener);
    // A request that began on an earlier configuration may get here after the flare has been removed.
    if (this.retired) void link.retire();
    return outcome;
  }

  async closeConnections(): Promise<void> {
    await Promise.all(Array.from(this.connections, (connection) => connection.goAway()));
  }

  /** Closes its connections, lets its jobs finish and lets go of its Workers. */
  async retire(): Promise<void> {
    await this.closeConnections();
    this.retired = true;
    await Promise.all(Array.from(this.allLinks, (link) => link.retire()));
  }

  private queueIsFull(): EdgeError {
    const { queue } = this.flare.grants.limits;
    return new EdgeError("overloaded", `${queue} requests are already waiting or running (limits.queue)`);
  }

  private workerName(index: number): string {
    return `${this.key} ${index}`;
  }

  private openBacklogs(): SharedCount[] {
    const { backlogs } = this.version.memory;
    return backlogs ? Object.values(openCounts(backlogs, backlogLayout(this.flare), this.services.thread)) : [];
  }

  /** Of equals the first wins, so a further Worker starts only when those before it are busy. */
  private leastBusy(): number {
    let [best, least] = [0, Number.POSITIVE_INFINITY];
    for (let index = 0; index < this.backlogs.length && least > 0; index++) {
      const { total } = this.backlogs[index] as SharedCount;
      const isResting = this.links[index]?.isOver && this.recentLoss() !== undefined;
      if (total < least && !isResting) [best, least] = [index, total];
    }
    return best;
  }

  private recentLoss(): string | undefined {
    return this.lastLoss && performance.now() - this.lastLoss.at < RELINK_DELAY_MS ? this.lastLoss.cause : undefined;
  }

  private link(index: number): FlareLink {
    const loss = this.links[index] && this.recentLoss();
    if (loss !== undefined) throw new EdgeError("guest-unavailable", loss);
    const { number, guest, memory } = this.version;
    const counts = { usage: this.usage, queue: this.counts.queue, worker: this.backlogs[index] };
    const { timeout_ms, fetch_timeout_ms } = guest.grants.limits;
    this.longestFetchMs = Math.max(this.longestFetchMs, Math.min(timeout_ms, fetch_timeout_ms));
    const toLoad = { ...guest, cpuMicros: memory.cpuMicros };
    const link = new FlareLink(
      this.services.broker,
      this.workerName(index),
      number,
      toLoad,
      counts,
      this.longestFetchMs,
    );
    this.links[index] = link;
    this.allLinks.add(link);
    const idleCheck = setInterval(() => {
      if (!link.wasUsed && link.backlog === 0) void link.retire();
      link.wasUsed = false;
    }, this.idleMs);
    void link.ended.then((cause) => {
      clearInterval(idleCheck);
      this.allLinks.delete(link);
      if (cause !== undefined && this.links[index] === link) this.lastLoss = { at: performance.now(), cause };
    });
    return link;
  }
}
