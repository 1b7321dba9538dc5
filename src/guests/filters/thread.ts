import { Outbox } from "../../base/outbox.ts";
import { startThread, type Thread } from "../../base/platform/workers.ts";
import type { Logger } from "../../base/telemetry/log.ts";
import type { Output } from "../abi/filter/events.ts";
import type { Answer, Command, Report } from "./protocol.ts";

const BATCH_SIZE = 32;

/** The front thread's side of one filter Worker. */
export class FilterThread {
  /** Why it is gone. */
  ending: string | undefined;
  /** The filters that are loaded in it. */
  users = 0;
  private readonly thread: Thread;
  private readonly streams = new Map<number, (output: Output) => void>();
  private readonly tickets = new Map<number, (answer: Answer) => void>();
  private readonly outbox = new Outbox<Command>(BATCH_SIZE, (commands) => {
    if (!this.ending) this.thread.worker.postMessage(commands);
  });
  private lastId = 0;

  constructor(private readonly log: Logger) {
    this.thread = startThread("filter", (reason) => {
      log.error("a filter's Worker ended and will be replaced", { cause: reason });
      this.end(`its Worker died: ${reason}`);
    });
    this.thread.worker.onmessage = ({ data }: MessageEvent<Report>) => this.receive(data);
  }

  ask(command: (ticket: number) => Command): { ticket: number; answer: Promise<Answer> } {
    const ticket = ++this.lastId;
    const { promise, resolve } = Promise.withResolvers<Answer>();
    if (this.ending) resolve({ refusal: this.ending });
    else this.tickets.set(ticket, resolve);
    this.post(command(ticket));
    return { ticket, answer: promise };
  }

  /** Returns the ID of a new stream. */
  listen(listener: (output: Output) => void): number {
    this.streams.set(++this.lastId, listener);
    return this.lastId;
  }

  close(stream: number): void {
    if (this.streams.delete(stream)) this.post({ kind: "close", stream });
  }

  post(command: Command): void {
    this.outbox.post(command);
  }

  end(cause: string): void {
    this.ending = cause;
    this.thread.stop();
    for (const resolve of this.tickets.values()) resolve({ refusal: cause });
    this.tickets.clear();
    for (const listener of this.streams.values()) listener({ kind: "fail", error: "guest-unavailable", cause });
  }

  private receive({ outputs, answers, logs }: Report): void {
    for (const { level, message, fields, time } of logs) this.log.write(level, message, fields, time);
    for (const [stream, output] of outputs) this.streams.get(stream)?.(output);
    for (const [ticket, answer] of answers) {
      this.tickets.get(ticket)?.(answer);
      this.tickets.delete(ticket);
    }
  }
}
