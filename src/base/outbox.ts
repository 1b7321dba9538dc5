import { atTurnEnd } from "./turn.ts";

/** Messages for another thread. Those of one turn cross together, but only so many, so that both threads keep busy. */
export class Outbox<Message> {
  private messages: Message[] = [];

  constructor(
    private readonly batchSize: number,
    private readonly send: (messages: Message[]) => void,
  ) {}

  post(message: Message): void {
    const waiting = this.messages.push(message);
    if (waiting === 1) atTurnEnd(this, "thread");
    else if (waiting >= this.batchSize) this.flush();
  }

  flushAtTurnEnd(): void {
    this.flush();
  }

  flush(): void {
    if (this.messages.length === 0) return;
    this.send(this.messages);
    this.messages = [];
  }
}
