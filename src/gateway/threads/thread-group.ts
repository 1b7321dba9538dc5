import { setTimeout as sleep } from "node:timers/promises";
import { proxy, type Remote, wrap } from "comlink";
import { messageOf, OperatorError } from "../../base/errors.ts";
import { startThread, type Thread } from "../../base/platform/workers.ts";
import { clockEpoch } from "../../base/threads/steady-clock.ts";
import { Listener } from "../server/listener.ts";
import type { Addresses } from "../server/listeners.ts";
import { addUp, type Statistics } from "../statistics/statistics.ts";
import { type GatewayPlan, GatewayThread, type ThreadServices } from "./gateway-thread.ts";
import type { GatewayWorker, MainThread, SentPlan } from "./gateway-worker.ts";

const RESTART_DELAY_MS = 250;
/** For a thread that takes longer to report, the figures that it gave last are used. */
const BUSY_THREAD_MS = 2000;

export interface GroupServices extends ThreadServices {
  /** Log lines that a thread has dropped because the main thread was behind. */
  onDroppedLines(count: number): void;
}

/** All of the node's gateway threads. The first is the main thread, and a Worker that dies is replaced. */
export class ThreadGroup {
  readonly main: GatewayThread;
  private readonly workers = new Set<RemoteThread>();
  /** What Workers that have died had counted, so that no total ever falls. */
  private departed: Statistics | undefined;
  private isStopping = false;

  constructor(
    private readonly services: GroupServices,
    private plan: GatewayPlan,
  ) {
    this.main = new GatewayThread(services, plan);
  }

  /** The main thread switches before this returns. It settles once every other has. */
  async apply(plan: GatewayPlan): Promise<void> {
    this.main.apply(plan);
    this.plan = plan;
    if (this.workers.size === 0) return;
    const sent = this.sendable();
    const applying = Array.from(this.workers, (worker) =>
      worker.call((remote) => remote.apply(sent)).catch((error) => worker.end(messageOf(error))),
    );
    await Promise.all(applying);
  }

  /** Returns the addresses that they listen on. `setting` is what the operator would change for `http`. */
  async listen({ http, https }: Addresses, setting: string): Promise<Addresses> {
    const { count } = this.services.place;
    if (count === 1) return this.main.listen({ http, https }, setting);
    const addresses = {
      https: https && (await this.claim(https, "listen.https")),
      http: await this.claim(http, setting),
    };
    await this.main.listen(addresses, setting);
    const starts = Array.from({ length: count - 1 }, (_, index) => this.start(index + 1, addresses, setting));
    await Promise.all(starts).catch((error) => {
      this.isStopping = true;
      throw new OperatorError(`a gateway thread cannot start: ${messageOf(error)}; set listen.threads to 1`);
    });
    return addresses;
  }

  async statistics(): Promise<Statistics> {
    const others = await Promise.all(Array.from(this.workers, (worker) => worker.statistics()));
    return [...others, this.departed].reduce<Statistics>(addUp, this.main.statistics());
  }

  /** Stops accepting, and settles when the requests under way have finished. */
  async drain(): Promise<void> {
    this.isStopping = true;
    const drains = Array.from(this.workers, (worker) => worker.call((remote) => remote.drain()));
    await Promise.allSettled([this.main.drain(), ...drains]);
  }

  close(): void {
    this.isStopping = true;
    this.main.close();
    for (const worker of this.workers) worker.end("it has stopped");
  }

  /** A port that threads share would otherwise be shared with another node too, without a word. */
  private async claim(address: string, setting: string): Promise<string> {
    const probe = new Listener((request) => this.main.handle(request), this.services.log);
    const bound = await probe.listen(address, setting);
    void probe.close();
    return bound;
  }

  private sendable(): SentPlan {
    const policies = this.main.policies.all().map(({ policy: _policy, filter: _filter, host, ...planned }) => ({
      ...planned,
      memory: host.memory,
    }));
    return { ...this.plan, policies };
  }

  private async start(index: number, addresses: Addresses, setting: string): Promise<void> {
    const worker = new RemoteThread(this.services, index, (cause) => {
      this.workers.delete(worker);
      if (worker.lastStatistics) this.departed = addUp(worker.lastStatistics, this.departed);
      if (this.isStopping) return;
      this.services.log.error("a gateway thread ended and will be replaced", { cause });
      // A replacement that fails comes back here.
      setTimeout(
        () => this.isStopping || this.start(index, addresses, setting).catch(() => undefined),
        RESTART_DELAY_MS,
      );
    });
    this.workers.add(worker);
    const sent = this.sendable();
    try {
      await worker.call((remote) => remote.apply(sent));
      if (!this.isStopping) await worker.call((remote) => remote.listen(addresses, setting));
    } catch (error) {
      worker.end(messageOf(error));
      throw error;
    }
  }
}

/** The main thread's handle on one gateway Worker. */
class RemoteThread {
  lastStatistics: Statistics | undefined;
  private readonly thread: Thread;
  private readonly remote: Promise<Remote<GatewayWorker>>;
  /** Fail the calls under way when the Worker is gone, since their answers would then never come. */
  private readonly calls = new Set<(error: Error) => void>();
  private readonly links = new Set<string>();
  private ending: string | undefined;

  constructor(
    private readonly services: GroupServices,
    index: number,
    private readonly onEnd: (cause: string) => void,
  ) {
    const setup = { place: { ...services.place, index }, clockEpoch: clockEpoch(), isInFleet: Boolean(services.fleet) };
    this.thread = startThread("gateway", (cause) => this.end(cause));
    const main = proxy(this.offer()) as unknown as Remote<MainThread>;
    this.remote = new (wrap<typeof GatewayWorker>(this.thread.worker))(setup, main);
  }

  /** Calls reach the Worker in the order in which they were made. */
  call<T>(action: (remote: Remote<GatewayWorker>) => Promise<T>): Promise<T> {
    if (this.ending !== undefined) return Promise.reject(new Error(this.ending));
    const { promise, resolve, reject } = Promise.withResolvers<T>();
    this.calls.add(reject);
    this.remote.then(action).then(resolve, reject);
    return promise.finally(() => this.calls.delete(reject));
  }

  async statistics(): Promise<Statistics | undefined> {
    const asked = this.call((remote) => remote.statistics()).catch(() => undefined);
    this.lastStatistics = (await Promise.race([asked, sleep(BUSY_THREAD_MS, undefined)])) ?? this.lastStatistics;
    return this.ending === undefined ? this.lastStatistics : undefined;
  }

  end(cause: string): void {
    if (this.ending !== undefined) return;
    this.ending = cause;
    this.thread.stop();
    for (const id of this.links) this.services.broker.detach(id);
    for (const reject of this.calls) reject(new Error(cause));
    this.onEnd(cause);
  }

  private offer(): MainThread {
    const { log, broker, stores, fleet, onDroppedLines } = this.services;
    return {
      log(records, dropped) {
        for (const { level, message, fields, time } of records) log.write(level, message, fields, time);
        if (dropped > 0) onDroppedLines(dropped);
      },
      attach: (request) => {
        if (this.ending !== undefined) return;
        const { id } = request;
        this.links.add(id);
        broker.attach(
          request,
          (cause) => void this.call((remote) => remote.linkLost(id, cause)).catch(() => undefined),
        );
      },
      detach: (id) => void (this.links.delete(id) && broker.detach(id)),
      kill: (id, cause) => broker.kill(id, cause),
      claim: (claim) => stores.claim(claim),
      maskingKey: () => stores.maskingKey(),
      sendTallies: (tallies) => fleet?.send(tallies),
    };
  }
}
