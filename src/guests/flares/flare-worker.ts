import { messageOf } from "../../base/errors.ts";
import { EdgeError } from "../../base/http/edge-error.ts";
import { enablePageTracking } from "../../base/platform/page-wiper.ts";
import { Logger } from "../../base/telemetry/log.ts";
import type { Peers } from "../../stores/peers.ts";
import type { StoreSession } from "../../stores/session.ts";
import { type Execution, linkImports, type Program } from "../abi/abi.ts";
import { NO_OUTCOME, type Outcome } from "../abi/events.ts";
import { findFlareAbi } from "../abi/registry.ts";
import type { Invocation } from "../capabilities/invocation.ts";
import { threadCpuMs } from "../sandbox/budget.ts";
import { GuestWorker, type Link } from "../workers/guest-worker.ts";
import type { Command, FlareToLoad, Job, Reply } from "./protocol.ts";

/** From this size on, moving a buffer to another thread beats copying it. */
const TRANSFER_BYTES = 64 * 1024;

/** Reading the thread's CPU clock costs as much as a small job, so the metric is brought up to date only this often. */
const CPU_COUNT_MS = 20;

interface Loaded {
  program: Program;
  cpuMicros: BigInt64Array;
}

type FlareLink = Link<Loaded, Reply>;

/** The jobs of one link, whose IDs count up. */
interface Jobs {
  /** The running ones whose bodies stream. */
  streaming: Map<number, Execution>;
  /** Waiting ones that nobody wants any more. */
  abandoned: Set<number>;
  lastStarted: number;
}

/** The inside of a flare's Worker. It runs jobs in order; one that suspends lets the next begin. */
export class FlareWorker extends GuestWorker<FlareToLoad, Loaded, Command, Reply> {
  private readonly jobs = new WeakMap<FlareLink, Jobs>();
  private readonly logger = new Logger((record) => this.log(record));
  private stores: StoreSession | undefined;
  private peers: Peers | undefined;
  private concurrency = 1;
  private running = 0;
  private countedMicros = 0;
  private cpuTimer: ReturnType<typeof setTimeout> | undefined;

  protected override get hasRoom(): boolean {
    return this.running < this.concurrency;
  }

  protected async load({ name, module, grants, cpuMicros }: FlareToLoad, version: number): Promise<Loaded> {
    try {
      const abi = await findFlareAbi((candidate) => candidate.name === module.abi);
      if (!abi) throw new Error(`there is no ABI named ${module.abi}`);
      if (module.needs.has("stores") && !this.stores && this.access) {
        const { StoreSession } = await import("../../stores/session.ts");
        this.stores = new StoreSession(this.access.stores, grants.site);
        this.peers = this.access.peers && (await import("comlink")).wrap<Peers>(this.access.peers);
      }
      await enablePageTracking();
      const blueprint = {
        cores: module.cores.map((core) => new WebAssembly.Module(core.slice())),
        wiring: module.wiring,
        imports: await linkImports(abi, module.imports),
        resettable: module.resettable,
        limits: grants.limits,
      };
      const { logger: log, stores, peers } = this;
      const program = await abi.start(blueprint, { name, grants, log, stores, database: stores?.database, peers });
      // A thread that has yet to switch may load an earlier version after this one.
      if (version >= Math.max(...this.versions.keys())) this.concurrency = grants.limits.concurrency;
      return { program, cpuMicros: new BigInt64Array(cpuMicros) };
    } catch (error) {
      throw new Error(`the flare cannot be loaded: ${messageOf(error)}`);
    }
  }

  /** A flare has nothing to shut down. */
  protected unload(): void {}

  protected refreshStores(): void {
    this.stores?.refresh();
  }

  protected override intercept(link: FlareLink, command: Command): boolean {
    if (!("feed" in command)) return false;
    const { streaming, abandoned, lastStarted } = this.jobsOf(link);
    if (command.feed > lastStarted) abandoned.add(command.feed);
    else streaming.get(command.feed)?.receive?.(command.input);
    return true;
  }

  protected obey(link: FlareLink, command: Command): Promise<unknown> | undefined {
    const congestion = this.stores?.congestion;
    return congestion ? congestion.then(() => this.obey(link, command)) : this.start(link, command as Job);
  }

  protected abandon(link: FlareLink): void {
    link.expired[0] = Number.POSITIVE_INFINITY;
    for (const execution of this.jobsOf(link).streaming.values()) execution.receive?.({ kind: "broken" });
  }

  protected override beforeSending({ loaded }: FlareLink, replies: Reply[]): ArrayBuffer[] {
    if (this.countedMicros === 0) this.countCpu(loaded);
    else this.cpuTimer ??= setTimeout(() => this.countCpu(loaded), CPU_COUNT_MS);
    // Each is a copy out of a guest's memory that nothing else holds.
    const large: ArrayBuffer[] = [];
    for (const reply of replies) {
      const body = "outcome" in reply && "body" in reply.outcome ? reply.outcome.body : undefined;
      if (body && body.length >= TRANSFER_BYTES) large.push(body.buffer as ArrayBuffer);
    }
    return large;
  }

  protected override async close(): Promise<void> {
    await this.stores?.close();
  }

  private countCpu({ cpuMicros }: Loaded): void {
    const micros = Math.round(1000 * threadCpuMs());
    Atomics.add(cpuMicros, 0, BigInt(micros - this.countedMicros));
    this.countedMicros = micros;
    this.cpuTimer = undefined;
  }

  private jobsOf(link: FlareLink): Jobs {
    let jobs = this.jobs.get(link);
    if (!jobs) {
      jobs = { streaming: new Map(), abandoned: new Set(), lastStarted: 0 };
      this.jobs.set(link, jobs);
    }
    return jobs;
  }

  /** Returns what to wait for until the job waits for something or is over, which frees its instance for the next. */
  private start(link: FlareLink, { id, event }: Job): Promise<unknown> | undefined {
    const jobs = this.jobsOf(link);
    const isExpired = (): boolean => id <= (link.expired[0] as number);
    jobs.lastStarted = id;
    if (jobs.abandoned.size > 0 && jobs.abandoned.delete(id) && !isExpired())
      return void this.fail(link, id, new EdgeError("client-closed", "the client left while its request was queued"));
    if (isExpired()) return void this.fail(link, id, new EdgeError("guest-timeout", "it expired in the queue"));

    if (event.kind === "start") return void this.warmUp(link, id);
    const execution: Execution = link.loaded.program.execute(event, isExpired, (signal) =>
      this.replyOnceDurable(link, { id, signal }, execution.call),
    );
    const { call, run } = execution;
    let yieldTurn: (() => void) | undefined;
    let suspended = false;
    let outcome: Outcome | Promise<Outcome>;
    try {
      outcome = run(() => {
        suspended = true;
        yieldTurn?.();
      });
    } catch (error) {
      return void this.fail(link, id, error, call);
    }
    if (!(outcome instanceof Promise)) return void this.replyOnceDurable(link, { id, outcome }, call);

    this.running++;
    if (execution.receive) jobs.streaming.set(id, execution);
    const finished = outcome
      .then(
        (value) => this.replyOnceDurable(link, { id, outcome: value }, call),
        (error) => this.fail(link, id, error, call),
      )
      .then(() => {
        this.running--;
        jobs.streaming.delete(id);
        if (this.hasQueue) void this.pump();
      });
    if (suspended) return undefined;
    // An import that can block passes through a promise even when it has nothing to wait for.
    return new Promise<void>((resolve) => {
      yieldTurn = resolve;
      void finished.then(resolve);
    });
  }

  private warmUp(link: FlareLink, id: number): void {
    try {
      link.loaded.program.warmUp();
      this.reply(link, { id, outcome: NO_OUTCOME });
    } catch (error) {
      this.fail(link, id, error);
    }
  }

  /** The output gate: a reply leaves only once the writes that its invocation made or saw are on the disk. */
  private replyOnceDurable(link: FlareLink, reply: Reply, call?: Invocation): void {
    if (!("signal" in reply)) call?.flushOutput();
    if (!call?.group) return void this.reply(link, reply);
    void call.group.committed.then(({ failure }) => {
      // The job's last reply will tell of the failure.
      if (failure !== undefined && "signal" in reply) return;
      const cause = `a commit failed: ${failure}; check the disk of node.data_dir`;
      this.reply(link, failure === undefined ? reply : { id: reply.id, error: "store-unavailable", cause });
    });
  }

  private fail(link: FlareLink, id: number, error: unknown, call?: Invocation): void {
    const code = error instanceof EdgeError ? error.code : "guest-unavailable";
    this.replyOnceDurable(link, { id, error: code, cause: messageOf(error) }, call);
  }
}
