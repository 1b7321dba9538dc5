import { Buffer } from "node:buffer";
import { setImmediate } from "node:timers";
import { atTurnEnd, scheduleTurnEnd } from "../../turn.ts";

/** A part of this size goes to the kernel by itself. Smaller ones are joined, since a copy costs less than a call. */
const DIRECT_BYTES = 64 * 1024;
/** With this much written, the socket flushes without being asked. */
const GATHER_BYTES = 256 * 1024;

/** Parts are joined here when the runtime copies what it is given before it returns. */
let scratch: Buffer | undefined;
const toDeliver: Socket[] = [];

/** Bytes, or text in which each character stands for one byte. */
export type Part = string | Uint8Array;

export interface SocketHandler {
  /** It may be called while the socket is paused, with the last bytes of a connection that has been reset. */
  onData(bytes: Buffer): void;
  /** The backlog has shrunk, perhaps to nothing. */
  onProgress(): void;
  /** The peer has closed its sending side. */
  onEnd(): void;
  /** Always the last call. `destroy` makes it before it returns. */
  onClose(error: Error | undefined): void;
}

export interface Endpoint {
  address: string;
  port: number;
}

/** The handler of a socket that nobody has taken yet, or that nobody wants any more. */
export const NO_HANDLER: SocketHandler = {
  onData: () => undefined,
  onProgress: () => undefined,
  onEnd: () => undefined,
  onClose: () => undefined,
};

/**
 * A TCP, TLS or Unix connection, the same on every runtime. Writes are gathered until `flush`, and what the kernel does
 * not take then waits in a backlog. The writer is expected to stop while there is one.
 */
export abstract class Socket {
  handler: SocketHandler = NO_HANDLER;
  closed = false;
  /** Flushed bytes that the kernel has not taken yet. */
  backlog = 0;
  /** A write has found the connection reset. Reading then reports an orderly end, which it is not. */
  wasReset = false;
  /** The runtime takes no more until the subclass calls `writable`. */
  protected blocked = false;
  private parts: Part[] = [];
  private partsBytes = 0;
  private queue: Uint8Array[] | undefined;
  private flushScheduled = false;
  private undelivered: Buffer | undefined;
  private paused = false;
  /** Set once no more may be written: what to call when all has been sent. */
  private onSent: (() => void) | undefined;

  /** `copiesOnWrite` says that `transmit` keeps no reference to its bytes. */
  constructor(private readonly copiesOnWrite: boolean) {}

  abstract get remote(): Endpoint;
  abstract get local(): Endpoint;
  /** The protocol that a TLS handshake has chosen. */
  abstract get alpn(): string | undefined;

  /** Hands the runtime the first `length` bytes and returns how many it took. It sets `blocked` if it wants no more. */
  protected abstract transmit(bytes: Uint8Array, length: number): number;
  protected abstract setReading(reading: boolean): void;
  /** Sends the end of the stream behind what the runtime still holds, and calls `sent` when the kernel has it all. */
  protected abstract finish(sent: () => void): void;
  /** Closes the socket. With `abruptly`, the peer is told that the stream did not reach its end. */
  protected abstract release(abruptly: boolean): void;

  /** Bytes have been read that the handler is about to get. */
  get hasUndelivered(): boolean {
    return this.undelivered !== undefined;
  }

  write(part: Part): void {
    if (this.closed || this.onSent || part.length === 0) return;
    this.parts.push(part);
    this.partsBytes += part.length;
    if (this.partsBytes >= GATHER_BYTES) this.flush();
  }

  flush(): void {
    const { parts } = this;
    if (parts.length === 0) return;
    this.parts = [];
    this.partsBytes = 0;
    let start = 0;
    let length = 0;
    for (let index = 0; index < parts.length; index++) {
      const part = parts[index] as Part;
      if (part.length < DIRECT_BYTES || typeof part === "string") {
        length += part.length;
        continue;
      }
      if (length > 0) this.sendJoined(parts, start, index, length);
      this.send(part, part.length);
      start = index + 1;
      length = 0;
    }
    if (length > 0) this.sendJoined(parts, start, parts.length, length);
  }

  /**
   * Flushes by the end of this turn of the event loop. What else is written by then shares the system call, and the
   * calls of many sockets in a row wake their readers less often. A large write is flushed now, so `backlog` is true.
   */
  flushSoon(): void {
    if (this.partsBytes >= DIRECT_BYTES) return void this.flush();
    if (this.flushScheduled) return;
    this.flushScheduled = true;
    atTurnEnd(this, "socket");
  }

  flushAtTurnEnd(): void {
    this.flushScheduled = false;
    this.flush();
  }

  pause(): void {
    if (this.paused || this.closed) return;
    this.paused = true;
    this.setReading(false);
  }

  resume(): void {
    if (!this.paused || this.closed) return;
    this.paused = false;
    this.setReading(true);
  }

  /** Closes the socket once all that was written has been sent. */
  end(): void {
    this.shutdown(() => this.destroy());
  }

  /** Closes only the sending side, once all that was written has been sent, and then calls `onSent`. */
  shutdown(onSent: () => void = () => undefined): void {
    this.flush();
    if (this.closed) return;
    this.onSent = onSent;
    if (!this.queue) this.finish(onSent);
  }

  /** Closes the socket now. What has not been sent is lost. */
  destroy(error?: Error, abruptly = false): void {
    if (this.closed) return;
    this.closed = true;
    this.parts = [];
    this.queue = undefined;
    this.backlog = 0;
    this.release(abruptly);
    this.handler.onClose(error);
  }

  /**
   * For the runtime to call. Small reads wait until the runtime has read from every socket that is ready. Handling them
   * in a row keeps the processor's caches warm, which a system call between each two does not.
   */
  received(bytes: Buffer): void {
    this.deliver();
    this.undelivered = bytes;
    if (bytes.length >= DIRECT_BYTES) return void this.deliver();
    if (toDeliver.push(this) > 1) return;
    setImmediate(Socket.deliverAll);
    scheduleTurnEnd();
  }

  /** For the runtime to call when the peer has closed its sending side. */
  ended(): void {
    this.deliver();
    if (!this.closed) this.handler.onEnd();
  }

  /** For the runtime to call when the connection is over. */
  lost(error: Error | undefined): void {
    this.deliver();
    this.destroy(error);
  }

  /** For the runtime to call when it takes bytes again. */
  writable(): void {
    this.blocked = false;
    const { queue } = this;
    if (!queue) return;
    let sent = 0;
    while (sent < queue.length && !this.blocked && !this.closed) {
      const bytes = queue[sent] as Uint8Array;
      const { length } = bytes;
      const taken = this.transmit(bytes, length);
      this.backlog -= taken;
      if (taken < length) queue[sent] = bytes.subarray(taken);
      else sent++;
    }
    if (this.closed) return;
    this.queue = sent < queue.length ? queue.slice(sent) : undefined;
    if (!this.queue && this.onSent) this.finish(this.onSent);
    if (!this.closed) this.handler.onProgress();
  }

  /** A fault in a handler ends one connection, not the thread. */
  private deliver(): void {
    const bytes = this.undelivered;
    this.undelivered = undefined;
    try {
      if (bytes && !this.closed) this.handler.onData(bytes);
    } catch (error) {
      this.destroy(error as Error);
    }
  }

  private sendJoined(parts: Part[], start: number, end: number, length: number): void {
    const usesScratch = this.copiesOnWrite && !this.blocked && length <= GATHER_BYTES + DIRECT_BYTES;
    if (usesScratch) scratch ??= Buffer.allocUnsafeSlow(GATHER_BYTES + DIRECT_BYTES);
    const joined = usesScratch ? (scratch as Buffer) : Buffer.allocUnsafe(length);
    let offset = 0;
    for (let index = start; index < end; index++) {
      const part = parts[index] as Part;
      if (typeof part === "string") joined.write(part, offset, "latin1");
      else joined.set(part, offset);
      offset += part.length;
    }
    this.send(joined, length);
  }

  private send(bytes: Uint8Array, length: number): void {
    let taken = this.blocked || this.closed ? 0 : this.transmit(bytes, length);
    while (taken < length && !this.blocked && !this.closed) {
      taken += this.transmit(bytes.subarray(taken), length - taken);
    }
    if (taken === length || this.closed) return;
    const rest = bytes.subarray(taken, length);
    this.queue ??= [];
    this.queue.push(bytes === scratch ? new Uint8Array(rest) : rest);
    this.backlog += rest.length;
  }

  private static deliverAll(): void {
    for (const socket of toDeliver.splice(0)) socket.deliver();
  }
}

/** An IPv4 client of a listener on `[::]` is reported in its IPv6 form, which nobody writes in a rule. */
export function endpointOf(address: string | undefined, port: number | undefined): Endpoint {
  return { address: address?.replace(/^::ffff:(?=\d+\.)/, "") ?? "unknown", port: port ?? 0 };
}

export interface ListenOptions {
  host: string;
  port: number;
  /** Other threads listen on the same address, and the kernel shares the connections out. */
  reusePort: boolean;
  /** A connection could not be accepted. */
  onError(error: Error): void;
}

export interface SocketServer {
  bound: Endpoint;
  /** Stops accepting. Open connections stay. */
  close(): void;
}

export const LISTEN_BACKLOG = 4096;
/** The silence after which the kernel asks whether a client is still there. */
export const KEEP_ALIVE_MS = 60_000;
