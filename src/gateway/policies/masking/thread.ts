import { createHmac } from "node:crypto";
import { type Remote, wrap } from "comlink";
import { messageOf } from "../../../base/errors.ts";
import { EdgeError } from "../../../base/http/edge-error.ts";
import { startThread, type Thread } from "../../../base/platform/workers.ts";
import type { PolicyHost } from "../policy-host.ts";
import type { EngineConfig, MaskingEngine, Verdict } from "./engine.ts";

const BUDGET_FACTOR = 10;
const MIB = 1024 * 1024;
/** A Worker that takes this much longer than a job's budget is stuck in one match, which V8 never gives up. */
const STUCK_AFTER_MS = 3000;

interface Job {
  cpuMs: number;
  reject(error: EdgeError): void;
}

/** One gateway thread's masking Worker. It starts on first use, and is replaced if it dies or sticks. */
export class MaskingThread {
  private running: { thread: Thread; engine: Promise<Remote<MaskingEngine>> } | undefined;
  /** In the order in which the Worker takes them. */
  private readonly jobs = new Set<Job>();
  private watchdog: ReturnType<typeof setTimeout> | undefined;

  constructor(
    private readonly config: EngineConfig,
    private readonly host: PolicyHost,
  ) {}

  /** Every failure is an `EdgeError`. */
  async run<T extends Verdict>(
    bytes: number,
    work: (engine: Remote<MaskingEngine>, cpuMs: number) => Promise<T>,
  ): Promise<T> {
    const { name, surroundings, counts } = this.host;
    const { queue, cpu_ms } = surroundings.limits;
    if (!counts.jobs.tryAdd(queue))
      throw new EdgeError("overloaded", `filter ${name}: ${queue} bodies are waiting (limits.queue)`);
    const { promise, resolve, reject } = Promise.withResolvers<T>();
    const job = { cpuMs: BUDGET_FACTOR * cpu_ms * Math.max(1, bytes / MIB), reject };
    const { engine } = this.running ?? this.start();
    if (this.jobs.add(job).size === 1) this.watch();
    engine.then((remote) => work(remote, job.cpuMs)).then(resolve, (error) => this.close(messageOf(error)));
    const verdict = await promise.finally(() => {
      counts.jobs.add(-1);
      if (this.jobs.delete(job)) this.watch();
    });
    if (verdict.failure)
      throw new EdgeError("guest-cpu", `filter ${name}: a body cannot be screened: ${verdict.failure}`);
    return verdict;
  }

  forget(stream: number): void {
    this.running?.engine.then((engine) => engine.forget(stream)).catch(() => undefined);
  }

  close(cause = "it has stopped"): void {
    this.running?.thread.stop();
    this.running = undefined;
    clearTimeout(this.watchdog);
    for (const { reject } of this.jobs)
      reject(new EdgeError("guest-unavailable", `filter ${this.host.name}: ${cause}`));
    this.jobs.clear();
  }

  private watch(): void {
    clearTimeout(this.watchdog);
    const [current] = this.jobs;
    if (current)
      this.watchdog = setTimeout(
        () => this.close("its Worker is stuck in a pattern"),
        3 * current.cpuMs + STUCK_AFTER_MS,
      );
  }

  private start(): NonNullable<MaskingThread["running"]> {
    const thread = startThread("masking", (reason) => this.close(`its Worker died: ${reason}`));
    const Engine = wrap<typeof MaskingEngine>(thread.worker);
    this.running = { thread, engine: this.hashKey().then((key) => new Engine(this.config, key)) };
    return this.running;
  }

  /** Each site has its own, so that one cannot have its masks tell it another's. */
  private async hashKey(): Promise<Uint8Array> {
    if (!this.config.rules.some(({ type }) => type === "hash")) return new Uint8Array(0);
    const key = await this.host.services.stores.maskingKey();
    return new Uint8Array(createHmac("sha256", key).update(this.host.site).digest());
  }
}
