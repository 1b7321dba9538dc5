import { expose } from "comlink";
import { messageOf } from "../../base/errors.ts";
import { startThread, type Thread } from "../../base/platform/workers.ts";
import type { Logger, LogLevel } from "../../base/telemetry/log.ts";
import type { Peers } from "../../stores/peers.ts";
import type { StoreService } from "../../stores/service.ts";
import type { Control, GuestKind, LinkRequest, Status, WorkerBroker } from "./protocol.ts";
import { SpareWorker } from "./spare.ts";

const STOP_DEADLINE_MS = 10_000;

export interface SupervisorServices {
  log: Logger;
  /** Undefined for a node that is only being checked, and starts no flare. */
  stores: StoreService | undefined;
  peers: Peers | undefined;
}

/** The main thread's hold on the Workers of flares and filters. One starts with its first link and stops after its last. */
export class WorkerSupervisor implements WorkerBroker {
  readonly spare = new SpareWorker();
  /** Those that take links, by kind and name. */
  private readonly byName = new Map<string, SupervisedWorker>();
  private readonly byLink = new Map<string, SupervisedWorker>();
  private readonly alive = new Set<SupervisedWorker>();
  private level: LogLevel = "info";

  constructor(private readonly services: SupervisorServices) {}

  isRunning(kind: GuestKind, worker: string): boolean {
    return this.byName.has(`${kind} ${worker}`);
  }

  setLogLevel(level: LogLevel): void {
    if (level !== this.level) for (const worker of this.alive) worker.send({ level });
    this.level = level;
  }

  attach(request: LinkRequest, onLost: (cause: string) => void): void {
    const name = `${request.kind} ${request.worker}`;
    const worker = this.byName.get(name) ?? this.start(name, request);
    this.byLink.set(request.id, worker);
    worker.links.set(request.id, onLost);
    worker.send({ attach: request }, [request.port]);
  }

  detach(id: string): void {
    const worker = this.byLink.get(id);
    if (!worker) return;
    this.byLink.delete(id);
    worker.links.delete(id);
    worker.send({ detach: id });
    if (worker.links.size > 0) return;
    this.byName.delete(worker.name);
    worker.stop();
  }

  kill(id: string, cause: string): void {
    this.byLink.get(id)?.end(cause);
  }

  /** Settles once every Worker has lost its links and stopped. */
  async close(): Promise<void> {
    this.spare.keep(false);
    await Promise.all(Array.from(this.alive, ({ ended }) => ended));
  }

  private start(name: string, { kind, tags }: LinkRequest): SupervisedWorker {
    const log = this.services.log.with(tags);
    const launch = (onDeath: (reason: string) => void): Thread =>
      kind === "flare" ? this.spare.take(onDeath) : startThread(kind, onDeath);
    const worker = new SupervisedWorker(name, launch, log, (cause) => {
      this.alive.delete(worker);
      if (this.byName.get(name) === worker) this.byName.delete(name);
      for (const id of worker.links.keys()) this.byLink.delete(id);
      if (cause === undefined) log.write("debug", `retired the ${kind}'s Worker`);
      else log.error(`the ${kind}'s Worker ended and will be replaced`, { cause });
    });
    this.byName.set(name, worker);
    this.alive.add(worker);
    const { stores, peers } = this.services;
    if (kind === "flare" && stores) worker.connect(stores, peers).catch((error) => worker.end(messageOf(error)));
    worker.send({ level: this.level });
    log.write("debug", `started the ${kind}'s Worker`);
    return worker;
  }
}

class SupervisedWorker {
  /** Who to tell of its death, by link. */
  readonly links = new Map<string, (cause: string) => void>();
  readonly ended: Promise<void>;
  private readonly ending = Promise.withResolvers<void>();
  private readonly thread: Thread;
  /** Messages that wait until it has been connected to the stores. */
  private held: [Control, Transferable[]][] | undefined;
  private readonly cleanUps: (() => void)[] = [];
  private isOver = false;

  constructor(
    readonly name: string,
    launch: (onDeath: (reason: string) => void) => Thread,
    log: Logger,
    private readonly onEnd: (cause: string | undefined) => void,
  ) {
    this.ended = this.ending.promise;
    this.thread = launch((reason) => this.end(`its Worker died: ${reason}`));
    this.thread.worker.onmessage = ({ data: { logs, stopped } }: MessageEvent<Status>) => {
      for (const { level, message, fields, time } of logs) log.write(level, message, fields, time);
      if (stopped) this.end(undefined);
    };
  }

  send(message: Control, transfer: Transferable[] = []): void {
    if (this.held) this.held.push([message, transfer]);
    else if (!this.isOver) this.thread.worker.postMessage(message, transfer);
  }

  async connect(service: StoreService, peers: Peers | undefined): Promise<void> {
    const held: NonNullable<SupervisedWorker["held"]> = [];
    this.held = held;
    const stores = await service.connect("guest", () => this.end("the store Worker died"));
    if (this.isOver) return stores.close();
    this.cleanUps.push(stores.close);
    const port = peers && this.expose(peers);
    this.held = undefined;
    this.send({ access: { stores: stores.link, peers: port } }, port ? [stores.link.port, port] : [stores.link.port]);
    for (const [message, transfer] of held) this.send(message, transfer);
  }

  stop(): void {
    this.send({ stop: true });
    const deadline = setTimeout(() => this.end("its Worker did not stop"), STOP_DEADLINE_MS);
    this.cleanUps.push(() => clearTimeout(deadline));
  }

  /** Without a cause, it has stopped as it was asked to. */
  end(cause: string | undefined): void {
    if (this.isOver) return;
    this.isOver = true;
    this.thread.stop();
    for (const cleanUp of this.cleanUps) cleanUp();
    this.onEnd(cause);
    for (const onLost of this.links.values()) onLost(cause ?? "it has stopped");
    this.ending.resolve();
  }

  private expose(peers: Peers): MessagePort {
    const { port1, port2 } = new MessageChannel();
    expose({ pull: (node, site, keys) => peers.pull(node, site, keys) } satisfies Peers, port1);
    this.cleanUps.push(() => port1.close());
    return port2;
  }
}
