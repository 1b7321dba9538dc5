import { IdTable } from "../../base/id-table.ts";
import { Outbox } from "../../base/outbox.ts";
import type { LinkRequest, LoadResult, WorkerBroker } from "./protocol.ts";

/** How long a guest answers 503 after its link was lost, so that a fault cannot start Workers in a tight loop. */
export const RELINK_DELAY_MS = 250;

export type LinkTarget = Omit<LinkRequest, "id" | "port" | "expired">;

/** A job or a stream that is under way in the Worker. */
export interface Call<Reply> {
  onReply(reply: Reply): void;
  /** The Worker has died, or the guest did not load. The call has been forgotten. */
  onLost(cause: string): void;
}

/** A gateway thread's port to one version of a guest in one Worker. Commands may be posted from the start. */
export class WorkerLink<Command, Reply extends { id: number }, C extends Call<Reply> = Call<Reply>> {
  /** Settles when the guest has been loaded, or with the reason why it has not. */
  readonly loaded: Promise<string | undefined>;
  /** Settles when the link is over, with the cause unless it was retired. */
  readonly ended: Promise<string | undefined>;
  isOver = false;
  /** In the order in which they were begun. */
  protected calls = new IdTable<C>(1024);
  protected readonly expired = new Float64Array(new SharedArrayBuffer(Float64Array.BYTES_PER_ELEMENT));
  private readonly id = crypto.randomUUID();
  private readonly loading = Promise.withResolvers<string | undefined>();
  private readonly ending = Promise.withResolvers<string | undefined>();
  private readonly port: MessagePort;
  private readonly outbox: Outbox<Command>;
  private lastCall = 0;
  private retired = false;

  constructor(
    private readonly broker: WorkerBroker,
    target: LinkTarget,
    batchSize: number,
  ) {
    const { port1, port2 } = new MessageChannel();
    this.loaded = this.loading.promise;
    this.ended = this.ending.promise;
    this.port = port1;
    this.outbox = new Outbox(batchSize, (commands) => this.isOver || port1.postMessage(commands));
    port1.onmessage = ({ data }: MessageEvent<Reply[] | LoadResult>) => this.receive(data);
    broker.attach({ ...target, id: this.id, port: port2, expired: this.expired.buffer }, (cause) => this.end(cause));
  }

  /** Calls that are under way. */
  get backlog(): number {
    return this.calls.size;
  }

  /** Returns the ID that the call's commands and replies carry. */
  begin(call: C): number {
    this.calls.add(++this.lastCall, call);
    return this.lastCall;
  }

  finish(id: number): void {
    this.calls.delete(id);
    if (this.retired && this.calls.size === 0) this.end(undefined);
  }

  post(command: Command): void {
    this.outbox.post(command);
  }

  /** Ends the link once its calls have finished. */
  async retire(): Promise<void> {
    this.retired = true;
    if (this.calls.size === 0) this.end(undefined);
    await this.ended;
  }

  protected killWorker(cause: string): void {
    this.broker.kill(this.id, cause);
    this.end(cause);
  }

  private receive(message: Reply[] | LoadResult): void {
    if (Array.isArray(message)) for (const reply of message) this.calls.get(reply.id)?.onReply(reply);
    else if (message.refusal === undefined) this.loading.resolve(undefined);
    else this.end(message.refusal);
  }

  private end(cause: string | undefined): void {
    if (this.isOver) return;
    this.isOver = true;
    this.port.close();
    this.broker.detach(this.id);
    this.loading.resolve(cause ?? "it has stopped");
    this.ending.resolve(cause);
    const lost = [...this.calls.values()];
    this.calls = new IdTable(1);
    for (const call of lost) call.onLost(cause ?? "it has stopped");
  }
}
