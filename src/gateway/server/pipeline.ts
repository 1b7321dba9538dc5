import type { ServerResponse } from "node:http";
import type { Duplex } from "node:stream";
import { asksToClose, isBodyPending } from "./read-request.ts";

/** Pipelined requests that may wait on one connection. One more closes it. */
const MAX_WAITING = 256;

/**
 * Serves one connection's requests one at a time. A client may send many without reading, and if all were served at
 * once the node would hold all of their responses.
 */
export class Pipeline {
  private static readonly ofSocket = new WeakMap<Duplex, Pipeline>();
  requests = 0;
  upgraded = false;
  /** A response has announced the connection's end, so no later request is served (RFC 9112 section 9.6). */
  ended = false;
  private unreadable = false;
  private last: ServerResponse | undefined;
  private waiting = 0;

  private constructor(private readonly socket: Duplex) {}

  static of(socket: Duplex): Pipeline {
    let pipeline = Pipeline.ofSocket.get(socket);
    if (!pipeline) {
      pipeline = new Pipeline(socket);
      Pipeline.ofSocket.set(socket, pipeline);
    }
    return pipeline;
  }

  /** Whether a response is owed or being sent. */
  get busy(): boolean {
    return this.last !== undefined && !this.last.writableFinished;
  }

  /** Calls `serve` once every earlier response has been sent. An upgrade has no `response`. */
  enqueue(response: ServerResponse | undefined, serve: () => void): void {
    if (this.ended) return;
    const before = this.busy ? this.last : undefined;
    this.last = response;
    this.requests++;
    this.upgraded = response === undefined;
    if (!before) serve();
    else if (++this.waiting > MAX_WAITING) this.socket.destroy();
    else {
      before.once("finish", () => {
        this.waiting--;
        if (!this.ended && this.socket.writable) serve();
      });
    }
  }

  /** What follows cannot be read. Calls `refuse` when its turn comes, unless that would land inside a response. */
  giveUp(refuse: () => void): void {
    if (this.unreadable) return;
    this.unreadable = true;
    const owed = this.busy ? this.last : undefined;
    if (owed && isBodyPending(owed.req)) {
      this.ended = true;
      if (this.waiting === 0 && !owed.headersSent) refuse();
      else this.socket.destroy();
    } else if (!owed || !asksToClose(owed.req)) this.enqueue(undefined, refuse);
  }
}
