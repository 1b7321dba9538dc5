import { expose } from "comlink";
import { messageOf } from "../../base/errors.ts";
import { EdgeError, type EdgeErrorCode } from "../../base/http/edge-error.ts";
import type { Client } from "../../base/http/message.ts";
import { Outbox } from "../../base/outbox.ts";
import type { Thread } from "../../base/platform/workers.ts";
import type { Logger } from "../../base/telemetry/log.ts";
import { increment } from "../../base/telemetry/metrics.ts";
import type { Peers } from "../../stores/peers.ts";
import type { StoreConnection, StoreService } from "../../stores/service.ts";
import type { Outcome, Signal, StreamInput } from "../abi/events.ts";
import type { Command, Flare, Job, Report, Setup } from "./protocol.ts";
import type { SpareWorker } from "./spare.ts";

/** A Worker that has not given up on a job this long after its fetch and its wall time ended is stuck. */
const STUCK_AFTER_MS = 10_000;

const BATCH_SIZE = 12;
/** Behind this many, a request is dropped if its client leaves, or an overload would outlast its cause. */
const LONG_QUEUE = 100;

/** Hears a running job whose bodies stream, and answers through `feed`. */
export type SignalListener = (signal: Signal, feed: (input: StreamInput) => void) => void;

interface PendingJob {
  listener: SignalListener | undefined;
  deadline: number;
  resolve(outcome: Outcome): void;
  reject(error: EdgeError): void;
}

/** What a flare has done since the node started. */
export interface Usage {
  invocations: number;
  failures: Map<EdgeErrorCode, number>;
  cpuMs: number;
}

export function newUsage(): Usage {
  return { invocations: 0, failures: new Map(), cpuMs: 0 };
}

export interface ThreadServices {
  spare: SpareWorker;
  stores: StoreService;
  peers: Peers | undefined;
  log: Logger;
}

/** The front thread's side of one guest Worker: its jobs, their wall time, and its end. */
export class GuestThread {
  /** Settles when the Worker is gone, with the reason unless it was asked to stop. */
  readonly ended: Promise<string | undefined>;
  private readonly end: (reason: string | undefined) => void;
  private readonly thread: Thread;
  private readonly expired = new Float64Array(new SharedArrayBuffer(8));
  /** In order of arrival, and so of deadline. An expired job stays until the Worker has let go of it. */
  private readonly pending = new Map<number, PendingJob>();
  private readonly outbox = new Outbox<Command>(BATCH_SIZE, (commands) => {
    if (this.state !== "gone") this.thread.worker.postMessage(commands);
  });
  private stores: StoreConnection | undefined;
  private timer: ReturnType<typeof setTimeout> | undefined;
  private lastId = 0;
  private cpuMs = 0;
  private longestFetchMs = 0;
  private state: "running" | "draining" | "stopping" | "gone" = "running";

  constructor(
    private flare: Flare,
    private readonly services: ThreadServices,
    private readonly usage: Usage,
  ) {
    ({ promise: this.ended, resolve: this.end } = Promise.withResolvers<string | undefined>());
    this.thread = services.spare.take((reason) => this.terminate(`its Worker died: ${reason}`));
    this.thread.worker.onmessage = ({ data }: MessageEvent<Report>) => this.receive(data);
    // Until the Worker has its set-up.
    this.outbox.held = true;
    this.load(flare);
    this.connect().catch((error) => this.terminate(messageOf(error)));
  }

  /** Jobs that the Worker has not finished with. */
  get backlog(): number {
    return this.pending.size;
  }

  /** Later jobs run on this version. */
  load(flare: Flare): void {
    this.flare = flare;
    this.outbox.post({ load: flare });
    const { timeout_ms, fetch_timeout_ms } = flare.grants.limits;
    this.longestFetchMs = Math.max(this.longestFetchMs, Math.min(timeout_ms, fetch_timeout_ms));
    // A shorter time applies to earlier jobs too, which keeps the deadlines in order.
    for (const job of this.pending.values()) job.deadline = Math.min(job.deadline, performance.now() + timeout_ms);
    clearTimeout(this.timer);
    this.expire();
  }

  run(event: Job["event"], client?: Client, listener?: SignalListener): Promise<Outcome> {
    return new Promise((resolve, reject) => {
      const id = ++this.lastId;
      this.usage.invocations++;
      const timeoutMs = this.flare.grants.limits.timeout_ms;
      this.pending.set(id, { deadline: performance.now() + timeoutMs, listener, resolve, reject });
      this.timer ??= setTimeout(() => this.expire(), Math.min(timeoutMs, STUCK_AFTER_MS));
      this.outbox.post({ id, event });
      if (this.backlog < LONG_QUEUE) return;
      client?.onEnd(
        (complete) => !complete && this.pending.has(id) && this.outbox.post({ feed: id, input: { kind: "broken" } }),
      );
    });
  }

  /** Stops the Worker once its jobs are done. */
  drain(): void {
    if (this.state === "running") this.state = "draining";
    if (this.state !== "draining" || this.pending.size > 0) return;
    this.state = "stopping";
    this.outbox.post({ stop: true });
    clearTimeout(this.timer);
    this.timer = setTimeout(() => this.terminate("its Worker did not stop"), STUCK_AFTER_MS);
  }

  terminate(reason: string | undefined): void {
    if (this.state === "gone") return;
    this.state = "gone";
    clearTimeout(this.timer);
    this.thread.stop();
    this.stores?.close();
    for (const [id, job] of this.pending)
      this.fail(id, job, new EdgeError("guest-unavailable", reason ?? "it has stopped"));
    this.pending.clear();
    this.end(reason);
  }

  private async connect(): Promise<void> {
    const stores = await this.services.stores.connect("guest", () => this.terminate("the store Worker died"));
    if (this.state === "gone") return stores.close();
    this.stores = stores;
    const setup: Setup = { stores: stores.link, peers: this.exposePeers(), expired: this.expired.buffer };
    this.thread.worker.postMessage(setup, setup.peers ? [stores.link.port, setup.peers] : [stores.link.port]);
    this.outbox.held = false;
    this.outbox.flush();
  }

  private exposePeers(): MessagePort | undefined {
    const { peers } = this.services;
    if (!peers) return undefined;
    const { port1, port2 } = new MessageChannel();
    expose({ pull: (node, site, keys) => peers.pull(node, site, keys) } satisfies Peers, port1);
    void this.ended.then(() => port1.close());
    return port2;
  }

  private receive({ replies, logs, stopped, failure, cpuMs }: Report): void {
    this.usage.cpuMs += cpuMs - this.cpuMs;
    this.cpuMs = cpuMs;
    for (const { level, message, fields, time } of logs) this.services.log.write(level, message, fields, time);
    for (const reply of replies) {
      const job = this.pending.get(reply.id);
      if ("signal" in reply) {
        job?.listener?.(reply.signal, (input) => this.outbox.post({ feed: reply.id, input }));
        continue;
      }
      this.pending.delete(reply.id);
      if ("outcome" in reply) job?.resolve(reply.outcome);
      else if (job) this.fail(reply.id, job, new EdgeError(reply.error, reply.cause));
    }
    if (stopped || failure !== undefined) this.terminate(failure);
    else if (this.state === "draining") this.drain();
  }

  /** A job that has expired has failed already. */
  private fail(id: number, job: PendingJob, error: EdgeError): void {
    if (id > (this.expired[0] as number)) increment(this.usage.failures, error.code);
    job.reject(error);
  }

  private expire(): void {
    const { timeout_ms } = this.flare.grants.limits;
    const now = performance.now();
    let nextCheckMs = STUCK_AFTER_MS;
    for (const [id, job] of this.pending) {
      if (job.deadline > now) {
        nextCheckMs = Math.min(nextCheckMs, job.deadline - now);
        break;
      }
      if (now - job.deadline > this.longestFetchMs + STUCK_AFTER_MS) {
        this.terminate("its Worker is stuck");
        return;
      }
      if (id <= (this.expired[0] as number)) continue;
      this.fail(id, job, new EdgeError("guest-timeout", `the guest took over ${timeout_ms} ms (limits.timeout_ms)`));
      this.expired[0] = id;
      if (job.listener) this.outbox.post({ feed: id, input: { kind: "broken" } });
    }
    const delayMs = Math.min(nextCheckMs, timeout_ms);
    this.timer = this.pending.size > 0 ? setTimeout(() => this.expire(), delayMs) : undefined;
  }
}
