import { proxy, type Remote, transfer, wrap } from "comlink";
import { messageOf, OperatorError } from "../../base/errors.ts";
import { startThread, type Thread } from "../../base/platform/workers.ts";
import type { Logger, LogRecord } from "../../base/telemetry/log.ts";
import type { Offers, Peers, PullResult, Tally } from "../../stores/peers.ts";
import type { StoreConnection, StoreService } from "../../stores/service.ts";
import type { ClusterWorker } from "./cluster-worker.ts";
import type { ClusterSettings } from "./settings.ts";

const RESTART_DELAY_MS = 1000;
const STOP_DEADLINE_MS = 2000;

interface RunningHost {
  thread: Thread;
  stores: StoreConnection;
  host: Promise<Remote<ClusterWorker>>;
  /** Fail the calls under way when the Worker is gone, since their answers would then never come. */
  calls: Set<(error: Error) => void>;
}

/** The main thread's handle on the cluster Worker, which it replaces should it die. */
export class ClusterService implements Peers {
  /** Of other members' tallies, by the ID of a limit. */
  readonly receivers = new Map<string, (tally: Tally) => void>();
  private running: RunningHost | undefined;
  private restartTimer: ReturnType<typeof setTimeout> | undefined;
  private wanted = false;

  constructor(
    private readonly settings: ClusterSettings,
    private readonly stores: StoreService,
    private readonly log: Logger,
  ) {}

  /** Returns the address that others can dial. */
  async start(offers: Offers): Promise<string | null> {
    const stores = await this.stores.connect("replica", () => this.replace("the store Worker died", offers));
    const thread = startThread("cluster", (reason) => this.replace(reason, offers));
    const Host = wrap<typeof ClusterWorker>(thread.worker);
    const sink = proxy(({ level, message, fields, time }: LogRecord) => this.log.write(level, message, fields, time));
    const answers: Offers = { blob: offers.blob.bind(offers), serving: offers.serving.bind(offers) };
    const onTallies = proxy((tallies: Tally[]) => {
      for (const tally of tallies) this.receivers.get(tally[0])?.(tally);
    });
    const host = new Host(this.settings, transfer(stores.link, [stores.link.port]), sink, proxy(answers), onTallies);
    this.running = { thread, stores, host, calls: new Set() };
    const address = await this.call((remote) => remote.start());
    this.wanted = true;
    return address;
  }

  /** Every failure is an `OperatorError`. */
  async call<T>(action: (host: Remote<ClusterWorker>) => Promise<T>): Promise<T> {
    const { running } = this;
    if (!running) throw new OperatorError("the cluster Worker is restarting; try again");
    const { promise, resolve, reject } = Promise.withResolvers<T>();
    running.calls.add(reject);
    running.host.then(action).then(resolve, reject);
    try {
      return await promise;
    } catch (error) {
      throw new OperatorError(messageOf(error));
    } finally {
      running.calls.delete(reject);
    }
  }

  pull(node: string, site: string, keys: string[]): Promise<PullResult> {
    return this.call<PullResult>((host) => host.pull(node, site, keys)).catch((error) => ({
      failure: error.message,
      tooLarge: false,
    }));
  }

  send(tallies: Tally[]): void {
    this.call((host) => host.tally(tallies)).catch(() => undefined);
  }

  async stop(): Promise<void> {
    this.wanted = false;
    clearTimeout(this.restartTimer);
    const deadline = setTimeout(() => this.end("it did not stop"), STOP_DEADLINE_MS);
    await this.call((host) => host.stop()).catch(() => undefined);
    clearTimeout(deadline);
    this.end("it has stopped");
  }

  private end(reason: string): void {
    const { running } = this;
    this.running = undefined;
    running?.thread.stop();
    running?.stores.close();
    for (const fail of running?.calls ?? []) fail(new Error(`the cluster Worker ended: ${reason}`));
  }

  private replace(reason: string, offers: Offers): void {
    this.end(reason);
    if (!this.wanted) return;
    this.log.error("the cluster Worker ended and will be replaced", { cause: reason });
    clearTimeout(this.restartTimer);
    this.restartTimer = setTimeout(
      () => this.start(offers).catch((error) => this.replace(messageOf(error), offers)),
      RESTART_DELAY_MS,
    );
  }
}
