import { EdgeError } from "../../base/http/edge-error.ts";
import type { Client } from "../../base/http/message.ts";
import { increment } from "../../base/telemetry/metrics.ts";
import type { SharedCount } from "../../base/threads/shared-count.ts";
import type { Outcome, Signal, StreamInput } from "../abi/events.ts";
import { type Call, WorkerLink } from "../workers/link.ts";
import type { WorkerBroker } from "../workers/protocol.ts";
import { newUsage, type Usage } from "../workers/versions.ts";
import type { Command, Flare, FlareToLoad, Job, Reply } from "./protocol.ts";

/** A Worker that has not given up on a job this long after its fetch and its wall time ended is stuck. */
const STUCK_AFTER_MS = 10_000;
const BATCH_SIZE = 64;

/** Hears a running job whose bodies stream, and answers through `feed`. */
export type SignalListener = (signal: Signal, feed: (input: StreamInput) => void) => void;

/** Where a link's jobs are counted. */
export interface JobCounts {
  usage: Usage;
  /** The flare's jobs on all threads. Whoever runs a job adds it, and the link takes it off. */
  queue: SharedCount | undefined;
  /** The jobs of the link's Worker, for a flare that has several. */
  worker: SharedCount | undefined;
}

class PendingJob implements Call<Reply> {
  id = 0;
  hasFailed = false;

  constructor(
    private readonly link: FlareLink,
    public deadline: number,
    readonly listener: SignalListener | undefined,
    private readonly resolve: (outcome: Outcome) => void,
    private readonly reject: (error: EdgeError) => void,
  ) {}

  onReply(reply: Reply): void {
    const { link, id } = this;
    if ("signal" in reply) return void this.listener?.(reply.signal, (input) => link.post({ feed: id, input }));
    this.uncount();
    link.finish(id);
    if ("outcome" in reply) this.resolve(reply.outcome);
    else this.fail(new EdgeError(reply.error, reply.cause));
  }

  onLost(cause: string): void {
    this.uncount();
    this.fail(new EdgeError("guest-unavailable", cause));
  }

  fail(error: EdgeError): void {
    if (!this.hasFailed) increment(this.link.counts.usage.failures, error.code);
    this.hasFailed = true;
    this.reject(error);
  }

  private uncount(): void {
    this.link.counts.queue?.add(-1);
    this.link.counts.worker?.add(-1);
  }
}

/** A link to a flare's Worker, which keeps the wall time of its jobs. One that expires stays until the Worker lets go. */
export class FlareLink extends WorkerLink<Command, Reply, PendingJob> {
  /** A job has been run since this was last cleared. */
  wasUsed = false;
  private timeoutMs: number;
  private timer: ReturnType<typeof setTimeout> | undefined;

  constructor(
    broker: WorkerBroker,
    worker: string,
    version: number,
    flare: FlareToLoad,
    readonly counts: JobCounts,
    /** How long a job of this version, or of an earlier one that it may be queued behind, can wait for a fetch. */
    private readonly longestFetchMs: number = 0,
  ) {
    const tags = { site: flare.grants.site, flare: flare.name };
    super(broker, { kind: "flare", worker, version, guest: flare, tags }, BATCH_SIZE);
    this.timeoutMs = flare.grants.limits.timeout_ms;
    void this.ended.then(() => clearTimeout(this.timer));
  }

  /** If `client` is given and leaves while the job is still queued, the job is dropped. */
  run(event: Job["event"], client?: Client, listener?: SignalListener): Promise<Outcome> {
    return new Promise((resolve, reject) => {
      const { timeoutMs } = this;
      const job = new PendingJob(this, performance.now() + timeoutMs, listener, resolve, reject);
      const id = this.begin(job);
      job.id = id;
      this.wasUsed = true;
      this.counts.usage.calls++;
      this.counts.worker?.add(1);
      this.timer ??= setTimeout(() => this.expire(), Math.min(timeoutMs, STUCK_AFTER_MS));
      this.post({ id, event });
      client?.onEnd(
        (complete) => !complete && this.calls.get(id) && this.post({ feed: id, input: { kind: "broken" } }),
      );
    });
  }

  /** A shorter time that a reload sets applies to the jobs under way too. */
  shortenTimeout(timeoutMs: number): void {
    if (timeoutMs >= this.timeoutMs) return;
    this.timeoutMs = timeoutMs;
    for (const job of this.calls.values()) job.deadline = Math.min(job.deadline, performance.now() + timeoutMs);
    clearTimeout(this.timer);
    this.expire();
  }

  private expire(): void {
    const now = performance.now();
    let nextCheckMs = Math.min(STUCK_AFTER_MS, this.timeoutMs);
    for (const job of this.calls.values()) {
      if (job.deadline > now) {
        nextCheckMs = Math.min(nextCheckMs, job.deadline - now);
        break;
      }
      if (now - job.deadline > this.longestFetchMs + STUCK_AFTER_MS) {
        return void this.killWorker("its Worker is stuck");
      }
      if (job.hasFailed) continue;
      job.fail(new EdgeError("guest-timeout", `the guest took over ${this.timeoutMs} ms (limits.timeout_ms)`));
      this.expired[0] = job.id;
      if (job.listener) this.post({ feed: job.id, input: { kind: "broken" } });
    }
    this.timer = this.calls.size > 0 ? setTimeout(() => this.expire(), nextCheckMs) : undefined;
  }
}

/** Throws an `EdgeError` if the flare cannot start. It runs in a Worker of its own, and no handler is called. */
export async function tryFlare(broker: WorkerBroker, flare: Flare): Promise<void> {
  const toLoad = { ...flare, cpuMicros: new SharedArrayBuffer(BigInt64Array.BYTES_PER_ELEMENT) };
  const link = new FlareLink(broker, crypto.randomUUID(), 0, toLoad, {
    usage: newUsage(),
    queue: undefined,
    worker: undefined,
  });
  try {
    await link.run({ kind: "start" });
  } finally {
    void link.retire();
  }
}
