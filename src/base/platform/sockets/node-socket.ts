/** Sockets on `node:net` and `node:tls`: all of them on Deno, and those with TLS on Bun. */
import type { AddressInfo, Socket as NetSocket, Server } from "node:net";
import type { TLSSocket } from "node:tls";
import { type Endpoint, endpointOf, LISTEN_BACKLOG, type ListenOptions, Socket, type SocketServer } from "./socket.ts";

/** The stream tells of progress only when it has drained, so a large body is given to it in pieces. */
const PIECE_BYTES = 256 * 1024;

export class NodeSocket extends Socket {
  constructor(private readonly stream: NetSocket) {
    super(false);
    stream.allowHalfOpen = true;
    stream
      .on("data", (bytes) => this.received(bytes as Buffer))
      .on("drain", () => this.writable())
      .on("end", () => this.ended())
      .on("error", (error) => this.lost(error))
      .on("close", () => this.lost(undefined));
  }

  get remote(): Endpoint {
    return endpointOf(this.stream.remoteAddress, this.stream.remotePort);
  }

  get local(): Endpoint {
    return endpointOf(this.stream.localAddress, this.stream.localPort);
  }

  get alpn(): string | undefined {
    return (this.stream as TLSSocket).alpnProtocol || undefined;
  }

  protected transmit(bytes: Uint8Array, length: number): number {
    const taken = Math.min(length, PIECE_BYTES);
    this.blocked = !this.stream.write(taken === bytes.length ? bytes : bytes.subarray(0, taken));
    return taken;
  }

  protected setReading(reading: boolean): void {
    if (reading) this.stream.resume();
    else this.stream.pause();
  }

  protected finish(sent: () => void): void {
    if (this.stream.writableFinished) return void sent();
    this.stream.once("finish", () => this.closed || sent());
    if (!this.stream.writableEnded) this.stream.end();
  }

  protected release(abruptly: boolean): void {
    // Only a TCP stream can be reset. A TLS stream that is destroyed lacks its closing alert, which says as much.
    if (abruptly && !this.stream.destroyed && !("encrypted" in this.stream)) this.stream.resetAndDestroy();
    else this.stream.destroy();
  }
}

export function listenOnNode(server: Server, { host, port, reusePort, onError }: ListenOptions): Promise<SocketServer> {
  return new Promise((resolve, reject) => {
    server.on("error", (error) => (server.listening ? onError(error) : reject(error)));
    server.listen({ host, port, backlog: LISTEN_BACKLOG, reusePort }, () => {
      const bound = server.address() as AddressInfo;
      resolve({ bound: { address: bound.address, port: bound.port }, close: () => void server.close() });
    });
  });
}

/**
 * A server that refuses an upload answers and closes, and the next write fails. That would destroy the socket with the
 * answer unread (RFC 9112 section 9.5), so a failed write is ignored, and reading reports the end instead.
 */
export function readOnAfterFailedWrite(stream: NetSocket, socket: Socket): void {
  type Done = (error?: NodeJS.ErrnoException | null) => void;
  const unlessReset =
    (done: Done): Done =>
    (error) => {
      const isReset = error?.code === "EPIPE" || error?.code === "ECONNRESET";
      socket.wasReset ||= isReset;
      done(isReset ? null : error);
    };
  const [write, writev] = [stream._write.bind(stream), stream._writev?.bind(stream)];
  stream._write = (chunk, encoding, done) => write(chunk, encoding, unlessReset(done));
  if (writev) stream._writev = (chunks, done) => writev(chunks, unlessReset(done));
}
