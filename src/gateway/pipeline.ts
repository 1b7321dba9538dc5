import type { ServerResponse } from "node:http";
import type { Duplex } from "node:stream";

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
    const before = this.busy ? this.last : undefined;
    this.last = response;
    this.requests++;
    this.upgraded = response === undefined;
    if (!before) serve();
    else if (++this.waiting > MAX_WAITING) this.socket.destroy();
    else {
      before.once("finish", () => {
        this.waiting--;
        serve();
      });
    }
  }
}
