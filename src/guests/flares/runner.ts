import { isDeepStrictEqual } from "node:util";
import { EdgeError } from "../../base/http/edge-error.ts";
import type { Client } from "../../base/http/message.ts";
import type { Logger } from "../../base/telemetry/log.ts";
import type { HttpEvent, HttpOutcome, Outcome, SocketEvent, SocketOutcome } from "../abi/events.ts";
import type { Flare } from "./protocol.ts";
import { GuestThread, newUsage, type SignalListener, type ThreadServices, type Usage } from "./thread.ts";

/** Request and response bodies that one flare holds at once, or `limits.body_bytes` where that is more. */
const MAX_BUFFERED_BYTES = 128 * 1024 * 1024;
/** How long a flare answers 503 after its Worker died, so that a fault cannot start Workers in a tight loop. */
const RESTART_DELAY_MS = 250;

interface Running {
  thread: GuestThread;
  used: boolean;
  idleTimer: ReturnType<typeof setInterval>;
}

/** A WebSocket connection that a flare serves. */
export interface FlareConnection {
  /** Closes it with 1001. Settles once the flare has seen the close event. */
  goAway(): Promise<void>;
}

/**
 * A flare across its versions. Its Workers start as they are needed and are retired when idle. A new version is loaded
 * into the same Workers, so with one thread a spark read and write stay atomic through a reload.
 */
export class FlareRunner {
  readonly connections = new Set<FlareConnection>();
  readonly log: Logger;
  readonly usage: Usage = newUsage();
  private threads: Running[] = [];
  private diedAt = Number.NEGATIVE_INFINITY;
  private bufferedBytes = 0;

  constructor(
    public flare: Flare,
    private readonly services: ThreadServices,
    private idleMs: number,
  ) {
    this.log = services.log.with({ site: flare.grants.site, flare: flare.name });
  }

  /** Jobs waiting or running, or undefined while it has no Worker. */
  get backlog(): number | undefined {
    return this.threads.length === 0
      ? undefined
      : this.threads.reduce((total, { thread }) => total + thread.backlog, 0);
  }

  update(flare: Flare, idleMs: number): void {
    const same = flare.module.sha256 === this.flare.module.sha256 && isDeepStrictEqual(flare.grants, this.flare.grants);
    this.idleMs = idleMs;
    if (same) return;
    this.flare = flare;
    for (const surplus of this.threads.slice(flare.grants.threads)) void this.stopThread(surplus);
    for (const { thread } of this.threads) thread.load(flare);
    if (!flare.module.handlers.websocket) void this.closeConnections();
  }

  /** Throws `overloaded` when the queue is full. */
  checkQueue(): void {
    const { queue } = this.flare.grants.limits;
    if ((this.backlog ?? 0) < queue) return;
    throw new EdgeError("overloaded", `${queue} requests are already waiting or running (limits.queue)`);
  }

  /** Counts bytes of bodies as held, or as released when negative. Returns false once too many are held. */
  countBuffered(bytes: number): boolean {
    this.bufferedBytes += bytes;
    return this.bufferedBytes <= Math.max(MAX_BUFFERED_BYTES, this.flare.grants.limits.body_bytes);
  }

  /** A connection has one event under way at a time, so `limits.connections` bounds these and none is shed. */
  run(event: SocketEvent): Promise<SocketOutcome>;
  run(event: HttpEvent, client: Client): Promise<HttpOutcome>;
  run(event: HttpEvent, client: Client, listener: SignalListener): Promise<unknown>;
  run(event: HttpEvent | SocketEvent, client?: Client, listener?: SignalListener): Promise<Outcome> {
    if (event.kind === "http") this.checkQueue();
    const running = this.leastBusy();
    running.used = true;
    return running.thread.run(event, client, listener);
  }

  async closeConnections(): Promise<void> {
    await Promise.all(Array.from(this.connections, (connection) => connection.goAway()));
  }

  /** Closes its connections, lets its jobs finish and stops its Worker. */
  async retire(): Promise<void> {
    await this.closeConnections();
    await Promise.all(this.threads.map((running) => this.stopThread(running)));
  }

  private leastBusy(): Running {
    let [best] = this.threads;
    for (const running of this.threads) if (running.thread.backlog < (best as Running).thread.backlog) best = running;
    if (best && (best.thread.backlog === 0 || this.threads.length >= this.flare.grants.threads)) return best;
    if (performance.now() - this.diedAt >= RESTART_DELAY_MS) return this.startThread();
    if (best) return best;
    throw new EdgeError("guest-unavailable", "its Worker died a moment ago");
  }

  private startThread(): Running {
    const thread = new GuestThread(this.flare, { ...this.services, log: this.log }, this.usage);
    const idleTimer = setInterval(() => {
      if (!running.used && thread.backlog === 0) void this.stopThread(running);
      running.used = false;
    }, this.idleMs);
    const running: Running = { thread, used: false, idleTimer };
    this.threads.push(running);
    this.log.write("debug", "started the flare's Worker");
    void thread.ended.then((reason) => {
      if (reason === undefined) return this.log.write("debug", "retired the flare's Worker");
      this.log.error("the flare's Worker ended and will be replaced", { cause: reason });
      if (!this.threads.includes(running)) return;
      this.diedAt = performance.now();
      void this.stopThread(running);
    });
    return running;
  }

  private async stopThread(running: Running): Promise<void> {
    this.threads = this.threads.filter((other) => other !== running);
    clearInterval(running.idleTimer);
    running.thread.drain();
    await running.thread.ended;
  }
}
