import { setImmediate } from "node:timers";

/** Messages for another thread. Those of one turn cross together, but only so many, so that both threads keep busy. */
export class Outbox<Message> {
  private messages: Message[] = [];

  /** `send` returns false to have the messages kept until the next `flush`. */
  constructor(
    private readonly batchSize: number,
    private readonly send: (messages: Message[]) => unknown,
  ) {}

  post(message: Message): void {
    const waiting = this.messages.push(message);
    if (waiting === 1) setImmediate(() => this.flush());
    else if (waiting >= this.batchSize) this.flush();
  }

  flush(): void {
    if (this.messages.length > 0 && this.send(this.messages) !== false) this.messages = [];
  }
}

/** What a Worker has to report. It is sent by the end of the turn in which it was begun. */
export class Gathering<Report> {
  private report: Report | undefined;

  constructor(
    private readonly empty: () => Report,
    private readonly send: (report: Report) => void,
  ) {}

  get current(): Report {
    if (!this.report) {
      this.report = this.empty();
      setImmediate(() => this.flush());
    }
    return this.report;
  }

  flush(): void {
    if (this.report) this.send(this.report);
    this.report = undefined;
  }
}
