import { setImmediate } from "node:timers";

/** Messages for another thread. Those of one turn cross together, but only so many, so that both threads keep busy. */
export class Outbox<Message> {
  /** While it is set, messages are kept. */
  held = false;
  private messages: Message[] = [];

  constructor(
    private readonly batchSize: number,
    private readonly send: (messages: Message[]) => void,
  ) {}

  post(message: Message): void {
    const waiting = this.messages.push(message);
    if (waiting === 1) setImmediate(() => this.flush());
    else if (waiting >= this.batchSize) this.flush();
  }

  flush(): void {
    if (this.held || this.messages.length === 0) return;
    this.send(this.messages);
    this.messages = [];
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
