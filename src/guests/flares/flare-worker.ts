import { setImmediate } from "node:timers";
import { messageOf } from "../../base/errors.ts";
import { EdgeError } from "../../base/http/edge-error.ts";
import { Gathering } from "../../base/outbox.ts";
import { enablePageRelease, MIN_RELEASE_BYTES } from "../../base/platform/zero-pages.ts";
import { Logger } from "../../base/telemetry/log.ts";
import type { Peers } from "../../stores/peers.ts";
import type { StoreSession } from "../../stores/session.ts";
import { type Execution, linkImports, type Program } from "../abi/abi.ts";
import { NO_OUTCOME, type Outcome } from "../abi/events.ts";
import { findFlareAbi } from "../abi/registry.ts";
import type { Invocation } from "../capabilities/invocation.ts";
import { threadCpuMs } from "../sandbox/budget.ts";
import type { Command, Feed, Flare, Job, Reply, Report, Setup } from "./protocol.ts";

/** After this long without a break, finished replies are sent and commits and fetches get their turn. */
const TURN_MS = 2;

function emptyReport(): Report {
  return { replies: [], logs: [], stopped: false, cpuMs: 0 };
}

/** The inside of a guest's Worker. It runs jobs in order; one that suspends lets the next begin. */
export class FlareWorker {
  private readonly queue: Exclude<Command, Feed>[] = [];
  /** The running jobs whose bodies stream. */
  private readonly streaming = new Map<number, Execution>();
  private readonly expired: Float64Array;
  private readonly log = new Logger((record) => this.report.current.logs.push(record));
  private readonly report = new Gathering(emptyReport, (report) => this.send({ ...report, cpuMs: threadCpuMs() }));
  private program: Program | EdgeError = new EdgeError("guest-unavailable", "no module is loaded");
  private stores: StoreSession | undefined;
  private peers: Peers | undefined;
  private concurrency = 1;
  /** Waiting jobs that nobody wants any more. */
  private readonly abandoned = new Set<number>();
  private lastStarted = 0;
  private running = 0;
  private pumping = false;

  constructor(
    private readonly setup: Setup,
    private readonly send: (report: Report) => void,
  ) {
    this.expired = new Float64Array(setup.expired);
  }

  receive(commands: Command[]): void {
    for (const command of commands) {
      if ("feed" in command) this.feed(command);
      else this.queue.push(command);
    }
    // A request sees every write that was acknowledged before it arrived.
    this.stores?.refresh();
    void this.pump();
  }

  private feed({ feed: id, input }: Feed): void {
    if (id > this.lastStarted) this.abandoned.add(id);
    else this.streaming.get(id)?.receive?.(input);
  }

  private async pump(): Promise<void> {
    if (this.pumping) return;
    this.pumping = true;
    let turnStart = performance.now();
    while (this.queue.length > 0 && this.running < this.concurrency) {
      const wait = this.stores?.congestion ?? this.obey(this.queue.shift() as Job);
      if (wait) await wait;
      if (performance.now() - turnStart < TURN_MS) continue;
      this.report.flush();
      await new Promise((resolve) => setImmediate(resolve));
      turnStart = performance.now();
    }
    this.pumping = false;
    this.report.flush();
  }

  private obey(command: Exclude<Command, Feed>): Promise<unknown> | undefined {
    if ("id" in command) return this.start(command);
    return "load" in command ? this.load(command.load) : this.stop();
  }

  private async load({ name, module, grants }: Flare): Promise<void> {
    try {
      const abi = await findFlareAbi((candidate) => candidate.name === module.abi);
      if (!abi) throw new Error(`there is no ABI named ${module.abi}`);
      if (module.needs.has("stores") && !this.stores) {
        const { StoreSession } = await import("../../stores/session.ts");
        this.stores = new StoreSession(this.setup.stores, grants.site);
        this.peers = this.setup.peers && (await import("comlink")).wrap<Peers>(this.setup.peers);
      }
      if (module.initialMemoryBytes >= MIN_RELEASE_BYTES) await enablePageRelease();
      const blueprint = {
        cores: module.cores.map((core) => new WebAssembly.Module(core)),
        wiring: module.wiring,
        imports: await linkImports(abi, module.imports),
        resettable: module.resettable,
        limits: grants.limits,
      };
      const { log, stores, peers } = this;
      this.program = await abi.start(blueprint, { name, grants, log, stores, database: stores?.database, peers });
      this.concurrency = grants.limits.concurrency;
    } catch (error) {
      this.program = new EdgeError("guest-unavailable", `the flare cannot be loaded: ${messageOf(error)}`);
      this.report.current.failure = this.program.message;
    }
  }

  private async stop(): Promise<void> {
    await this.stores?.close();
    this.report.current.stopped = true;
  }

  /** Returns what to wait for until the job waits for something or is over, which frees its instance for the next. */
  private start({ id, event }: Job): Promise<unknown> | undefined {
    const isExpired = (): boolean => id <= (this.expired[0] as number);
    this.lastStarted = id;
    if (this.abandoned.delete(id) && !isExpired())
      return void this.fail(id, new EdgeError("client-closed", "the client left while its request was queued"));
    if (this.program instanceof EdgeError) return void this.fail(id, this.program);
    if (isExpired()) return void this.fail(id, new EdgeError("guest-timeout", "it expired in the queue"));

    if (event.kind === "start") return void this.warmUp(id, this.program);
    const execution: Execution = this.program.execute(event, isExpired, (signal) =>
      this.reply({ id, signal }, execution.call),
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
      return void this.fail(id, error, call);
    }
    if (!(outcome instanceof Promise)) return void this.reply({ id, outcome }, call);

    this.running++;
    if (execution.receive) this.streaming.set(id, execution);
    const finished = outcome
      .then(
        (value) => this.reply({ id, outcome: value }, call),
        (error) => this.fail(id, error, call),
      )
      .then(() => {
        this.running--;
        this.streaming.delete(id);
        if (this.queue.length > 0) void this.pump();
      });
    if (suspended) return undefined;
    // An import that can block passes through a promise even when it has nothing to wait for.
    return new Promise<void>((resolve) => {
      yieldTurn = resolve;
      void finished.then(resolve);
    });
  }

  private warmUp(id: number, program: Program): void {
    try {
      program.warmUp();
      this.reply({ id, outcome: NO_OUTCOME });
    } catch (error) {
      this.fail(id, error);
    }
  }

  /** The output gate: a reply leaves only once the writes that its invocation made or saw are on the disk. */
  private reply(reply: Reply, call?: Invocation): void {
    if (!("signal" in reply)) call?.flushOutput();
    if (!call?.group) {
      this.report.current.replies.push(reply);
      return;
    }
    void call.group.committed.then(({ failure }) => {
      // The job's last reply will tell of the failure.
      if (failure !== undefined && "signal" in reply) return;
      const cause = `a commit failed: ${failure}; check the disk of node.data_dir`;
      this.report.current.replies.push(
        failure === undefined ? reply : { id: reply.id, error: "store-unavailable", cause },
      );
    });
  }

  private fail(id: number, error: unknown, call?: Invocation): void {
    const code = error instanceof EdgeError ? error.code : "guest-unavailable";
    this.reply({ id, error: code, cause: messageOf(error) }, call);
  }
}
