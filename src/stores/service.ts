import { proxy, type Remote, transfer, wrap } from "comlink";
import { messageOf, OperatorError } from "../base/errors.ts";
import { startThread, type Thread } from "../base/platform/workers.ts";
import type { Logger } from "../base/telemetry/log.ts";
import { checkDatabaseFile } from "./integrity.ts";
import type { StoreLink } from "./protocol.ts";
import type { StoreServer } from "./server.ts";
import { Snowflakes } from "./snowflake.ts";

export interface StoreConnection {
  link: StoreLink;
  close(): void;
}

interface RunningServer {
  thread: Thread;
  server: Remote<StoreServer>;
}

/** The main thread's handle on the store Worker, which it replaces should it die. */
export class StoreService {
  /** Called when another member's change to the catalog has been stored. */
  onCatalogChange: () => void = () => undefined;
  private readonly snowflakes = new Snowflakes();
  /** Who to tell when the store Worker dies, by connection. */
  private readonly connections = new Map<number, () => void>();
  private nextId = 0;
  private running: Promise<RunningServer> | undefined;

  constructor(
    private readonly directory: string,
    private readonly log: Logger,
  ) {}

  async open(): Promise<void> {
    const warning = await checkDatabaseFile(this.directory);
    if (warning) this.log.warn(warning);
    await this.start();
  }

  /** `onLost` is called if the store Worker dies, after which the link is useless. */
  async connect(role: "guest" | "replica", onLost: () => void): Promise<StoreConnection> {
    const { server } = await this.start();
    const id = this.nextId++;
    const { port1, port2 } = new MessageChannel();
    this.connections.set(id, onLost);
    void server[role === "guest" ? "attach" : "attachReplica"](id, transfer(port1, [port1]));
    return {
      link: { directory: this.directory, snowflakes: this.snowflakes.shared, port: port2 },
      close: () => {
        if (this.connections.delete(id)) void server.detach(id);
      },
    };
  }

  /** Fails, where it would otherwise hang, if the store Worker dies meanwhile. */
  async call<T>(action: (server: Remote<StoreServer>) => Promise<T>): Promise<T> {
    const { server } = await this.start();
    const id = this.nextId++;
    try {
      return await new Promise<T>((resolve, reject) => {
        this.connections.set(id, () => reject(new Error("the store Worker died")));
        action(server).then(resolve, reject);
      });
    } finally {
      this.connections.delete(id);
    }
  }

  async close(): Promise<void> {
    const running = await this.running?.catch(() => undefined);
    await running?.server.close();
    running?.thread.stop();
  }

  private start(): Promise<RunningServer> {
    this.running ??= new Promise((resolve, reject) => {
      const fail = (reason: string): void => {
        this.running = undefined;
        thread.stop();
        reject(new OperatorError(`cannot open the store in ${this.directory}: ${reason}`));
      };
      const thread = startThread("store", (reason) => {
        fail(reason);
        this.log.error("the store Worker died and will be replaced", { cause: reason });
        const lost = [...this.connections.values()];
        this.connections.clear();
        for (const onLost of lost) onLost();
      });
      const warn = proxy((message: string) => this.log.throttled("store", "warn", message));
      const Server = wrap<typeof StoreServer>(thread.worker);
      new Server(
        this.directory,
        this.snowflakes.shared,
        warn,
        proxy(() => this.onCatalogChange()),
      ).then(
        (server) => resolve({ thread, server }),
        (error) => fail(`${messageOf(error)}; check the disk and the files' owner, or restore the directory`),
      );
    });
    return this.running;
  }
}
