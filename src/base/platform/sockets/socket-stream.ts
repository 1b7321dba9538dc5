import type { Buffer } from "node:buffer";
import { Duplex } from "node:stream";
import { Timeout } from "../../timeout.ts";
import type { Socket, SocketHandler } from "./socket.ts";

type Done = (error?: Error | null) => void;

/** A socket as a Node stream, for a connection that has switched from HTTP to WebSocket. */
export class SocketStream extends Duplex implements SocketHandler {
  private afterBacklog: Done | undefined;
  private readonly idle: Timeout | undefined;

  /** Takes over the socket. It is destroyed if no byte moves for `idleMs`. */
  constructor(
    private readonly socket: Socket,
    private readonly idleMs?: number,
  ) {
    // A handshake is written as text, in which each character stands for one byte.
    super({ defaultEncoding: "latin1" });
    socket.handler = this;
    if (idleMs !== undefined) this.idle = new Timeout(this);
    this.moved();
  }

  onData(bytes: Buffer): void {
    this.moved();
    if (!this.push(bytes)) this.socket.pause();
  }

  onProgress(): void {
    this.moved();
    const done = this.afterBacklog;
    if (!done || this.socket.backlog > 0) return;
    this.afterBacklog = undefined;
    done();
  }

  onEnd(): void {
    this.push(null);
  }

  onClose(): void {
    this.idle?.clear();
    // What has arrived may hold a close frame, which the reader should still get.
    if (this.readableLength === 0 || !this.readableFlowing) this.destroy();
    else this.once("end", () => this.destroy()).push(null);
  }

  onTimeout(): void {
    this.destroy();
  }

  override _read(): void {
    this.socket.resume();
  }

  override _write(chunk: Buffer, _encoding: string, done: Done): void {
    this.socket.write(chunk);
    this.flushThen(done);
  }

  override _writev(chunks: { chunk: Buffer }[], done: Done): void {
    for (const { chunk } of chunks) this.socket.write(chunk);
    this.flushThen(done);
  }

  override _final(done: Done): void {
    this.socket.shutdown(done);
  }

  override _destroy(error: Error | null, done: Done): void {
    // A close frame may have been written just now.
    this.socket.flush();
    this.socket.destroy();
    done(error);
  }

  private flushThen(done: Done): void {
    this.moved();
    this.socket.flushSoon();
    if (this.socket.backlog === 0) done();
    else this.afterBacklog = done;
  }

  private moved(): void {
    if (!this.socket.closed) this.idle?.set(this.idleMs as number);
  }
}
