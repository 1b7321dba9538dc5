import { setImmediate } from "node:timers";
import { messageOf } from "../../base/errors.ts";
import type { LogLevel, LogRecord } from "../../base/telemetry/log.ts";
import type { Control, LinkRequest, LoadResult, Status, StoreAccess } from "./protocol.ts";

/** After this long without a break, replies are sent, and commits, calls and ticks get their turn. */
const TURN_MS = 2;

/** The Worker's end of a link. */
export interface Link<Loaded, Reply> {
  readonly loaded: Loaded;
  readonly expired: Float64Array;
  readonly port: MessagePort;
  /** Not yet sent. */
  replies: Reply[];
  detached: boolean;
}

type Task<Loaded, Command, Reply> =
  { link: Link<Loaded, Reply>; command: Command } | (() => Promise<unknown> | undefined);

/** The inside of a flare's or a filter's Worker. The commands of all of its links wait in one queue. */
export abstract class GuestWorker<Guest, Loaded, Command, Reply> {
  protected level: LogLevel = "info";
  protected access: StoreAccess | undefined;
  /** By version. */
  protected readonly versions = new Map<number, { loaded: Loaded; links: number }>();
  /** A link is null until its guest has been loaded. */
  private readonly links = new Map<string, { version: number; link: Link<Loaded, Reply> } | null>();
  private readonly queue: Task<Loaded, Command, Reply>[] = [];
  private readonly toFlush: Link<Loaded, Reply>[] = [];
  private logs: LogRecord[] = [];
  private flushScheduled = false;
  private pumping = false;

  constructor(private readonly report: (status: Status) => void) {}

  /** Rejects if the guest does not start. */
  protected abstract load(guest: Guest, version: number): Promise<Loaded>;
  /** No link uses the version any more. */
  protected abstract unload(loaded: Loaded): void;
  /** A batch of commands has come, and must see every write that was acknowledged before. */
  protected abstract refreshStores(): void;
  /** Returns what to wait for before the next command. */
  protected abstract obey(link: Link<Loaded, Reply>, command: Command): Promise<unknown> | undefined;
  /** Gives up what is under way for a link that has ended. */
  protected abstract abandon(link: Link<Loaded, Reply>): void;

  /** Returns true if it has dealt with a command that must not wait in the queue. */
  protected intercept(_link: Link<Loaded, Reply>, _command: Command): boolean {
    return false;
  }

  /** While this is false, the queue waits for `pump` to be called. */
  protected get hasRoom(): boolean {
    return true;
  }

  protected get hasQueue(): boolean {
    return this.queue.length > 0;
  }

  /** Returns the buffers in `replies` that are moved and not copied. */
  protected beforeSending(_link: Link<Loaded, Reply>, _replies: Reply[]): ArrayBuffer[] {
    return [];
  }

  protected async close(): Promise<void> {}

  control(message: Control<Guest>): void {
    if ("access" in message) this.access = message.access;
    else if ("level" in message) this.level = message.level;
    else if ("detach" in message) this.detach(message.detach);
    else if ("stop" in message) this.queue.push(() => this.stop());
    else {
      this.links.set(message.attach.id, null);
      if (this.versions.has(message.attach.version)) void this.attach(message.attach);
      else this.queue.push(() => this.attach(message.attach));
    }
    void this.pump();
  }

  protected reply(link: Link<Loaded, Reply>, reply: Reply): void {
    if (link.replies.push(reply) === 1) this.toFlush.push(link);
    this.flushSoon();
  }

  protected log(record: LogRecord): void {
    this.logs.push(record);
    this.flushSoon();
  }

  protected async pump(): Promise<void> {
    if (this.pumping) return;
    this.pumping = true;
    let turnStart = performance.now();
    while (this.queue.length > 0 && this.hasRoom) {
      const task = this.queue.shift() as Task<Loaded, Command, Reply>;
      const wait =
        typeof task === "function" ? task() : task.link.detached ? undefined : this.obey(task.link, task.command);
      if (wait) await wait;
      if (performance.now() - turnStart < TURN_MS) continue;
      this.flush();
      await new Promise((resolve) => setImmediate(resolve));
      turnStart = performance.now();
    }
    this.pumping = false;
    this.flush();
  }

  private async attach({ id, version, guest, port, expired }: LinkRequest<Guest>): Promise<void> {
    if (!this.links.has(id)) return void port.close();
    let entry = this.versions.get(version);
    try {
      entry ??= { loaded: await this.load(guest, version), links: 0 };
    } catch (error) {
      return void port.postMessage({ refusal: messageOf(error) } satisfies LoadResult);
    }
    this.versions.set(version, entry);
    entry.links++;
    const link = { loaded: entry.loaded, expired: new Float64Array(expired), port, replies: [], detached: false };
    const wasDetached = !this.links.has(id);
    this.links.set(id, { version, link });
    if (wasDetached) return void this.detach(id);
    this.flush();
    port.postMessage({ refusal: undefined } satisfies LoadResult);
    port.onmessage = ({ data: commands }: MessageEvent<Command[]>) => {
      for (const command of commands) if (!this.intercept(link, command)) this.queue.push({ link, command });
      this.refreshStores();
      void this.pump();
    };
  }

  private detach(id: string): void {
    const attached = this.links.get(id);
    this.links.delete(id);
    if (!attached) return;
    const { version, link } = attached;
    link.detached = true;
    link.port.close();
    this.abandon(link);
    // Behind the load of the next version, which may want to take something over from this one.
    this.queue.push(() => {
      const entry = this.versions.get(version);
      if (!entry || --entry.links > 0) return undefined;
      this.versions.delete(version);
      this.unload(entry.loaded);
      return undefined;
    });
  }

  private async stop(): Promise<void> {
    await this.close();
    this.report({ logs: this.logs.splice(0), stopped: true });
  }

  private flushSoon(): void {
    if (this.flushScheduled) return;
    this.flushScheduled = true;
    setImmediate(() => {
      this.flushScheduled = false;
      this.flush();
    });
  }

  /** Log lines go first, so that they are on their way by the time that their request is answered. */
  private flush(): void {
    if (this.logs.length > 0) {
      this.report({ logs: this.logs, stopped: false });
      this.logs = [];
    }
    for (let link = this.toFlush.pop(); link; link = this.toFlush.pop()) {
      const { replies } = link;
      link.replies = [];
      if (!link.detached) link.port.postMessage(replies, this.beforeSending(link, replies));
    }
  }
}
