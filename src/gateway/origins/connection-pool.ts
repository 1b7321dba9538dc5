import { EdgeError } from "../../base/http/edge-error.ts";
import { type ConnectListener, connect } from "../../base/platform/sockets/network.ts";
import type { Socket } from "../../base/platform/sockets/socket.ts";
import { Timeout } from "../../base/timeout.ts";
import { Http1Client } from "./http1-client.ts";
import { Http2Client } from "./http2-client.ts";
import type { Origin } from "./origin.ts";
import type { ConnectionOwner, OriginConnection } from "./origin-connection.ts";

/** Of one pool. */
const MAX_IDLE_CONNECTIONS = 256;

/** A request that waits for a connection. */
export interface Waiter {
  /** False once it has given up. */
  readonly wantsConnection: boolean;
  onConnection(connection: OriginConnection): void;
  onConnectFailure(error: Error): void;
}

/** The connections to one origin: idle ones in HTTP/1.1, and all in HTTP/2. */
export class ConnectionPool implements ConnectionOwner {
  private readonly idle: Http1Client[] = [];
  private readonly sessions: Http2Client[] = [];
  private readonly all = new Set<OriginConnection>();
  private readonly attempts = new Set<Attempt>();
  /** The attempt that is expected to give an HTTP/2 connection, which all waiting requests can then share. */
  private shared: Attempt | undefined;
  /** The last handshake that offered HTTP/2 chose HTTP/1.1. */
  private declinedHttp2 = false;

  /** `onEmpty` is called whenever it has no connection left. */
  constructor(
    readonly idleMs: number,
    private readonly onEmpty: () => void,
  ) {}

  /** Gives `waiter` a connection, at once if it has one. With `fresh`, an idle HTTP/1.1 connection will not do. */
  acquire(origin: Origin, waiter: Waiter, fresh: boolean): void {
    const ready =
      (origin.http2 ? this.sessions.find(({ hasRoom }) => hasRoom) : undefined) ??
      (fresh ? undefined : this.takeIdle());
    if (ready) return void waiter.onConnection(ready);
    if (this.shared) return void this.shared.waiters.push(waiter);
    const attempt = new Attempt(this, origin, waiter);
    this.attempts.add(attempt);
    if (origin.http2 && !this.declinedHttp2) this.shared = attempt;
  }

  /** Closes every connection, also those that are in use. */
  close(): void {
    for (const attempt of this.attempts) attempt.onFailure(new Error("the connection is no longer wanted"));
    for (const connection of this.all) connection.close();
  }

  onReady(connection: OriginConnection): void {
    if (connection instanceof Http2Client) this.attemptOf(connection)?.succeed();
    else if (this.idleMs === 0 || this.idle.length >= MAX_IDLE_CONNECTIONS) connection.close();
    else this.idle.push(connection as Http1Client);
  }

  onGone(connection: OriginConnection, error: Error | undefined): void {
    const list: OriginConnection[] = connection instanceof Http2Client ? this.sessions : this.idle;
    const index = list.indexOf(connection);
    if (index >= 0) list.splice(index, 1);
    this.all.delete(connection);
    if (connection instanceof Http2Client) {
      this.attemptOf(connection)?.onFailure(error ?? new Error("it closed the connection; does it speak HTTP/2?"));
    }
    this.reportIfEmpty();
  }

  /** For an attempt to call with the socket that it has opened. */
  adopt(socket: Socket, origin: Origin): Http1Client | Http2Client {
    const isHttp2 = origin.scheme === "https" ? socket.alpn === "h2" : origin.http2;
    const connection = isHttp2 ? new Http2Client(socket, this) : new Http1Client(socket, this);
    this.declinedHttp2 = !isHttp2;
    this.all.add(connection);
    return connection;
  }

  /** For an attempt to call when it is over, with its connection or the reason why it has none. */
  settle(attempt: Attempt, result: Http1Client | Http2Client | Error): void {
    this.attempts.delete(attempt);
    if (this.shared === attempt) this.shared = undefined;
    const waiters = attempt.waiters.filter(({ wantsConnection }) => wantsConnection);
    if (result instanceof Error) {
      for (const waiter of waiters) waiter.onConnectFailure(result);
      return void this.reportIfEmpty();
    }
    if (result instanceof Http2Client) this.sessions.push(result);
    else if (waiters.length > 0) waiters.shift()?.onConnection(result);
    else {
      result.rest();
      this.onReady(result);
    }
    for (const waiter of waiters) this.acquire(attempt.origin, waiter, false);
  }

  private takeIdle(): Http1Client | undefined {
    let connection = this.idle.pop();
    // One that is spoiled closes when it gets to those bytes.
    while (connection?.isSpoiled) connection = this.idle.pop();
    return connection;
  }

  private attemptOf(connection: OriginConnection): Attempt | undefined {
    return this.attempts.values().find((attempt) => attempt.connection === connection);
  }

  private reportIfEmpty(): void {
    if (this.all.size === 0 && this.attempts.size === 0) this.onEmpty();
  }
}

/** Opens one connection, with its TLS and HTTP/2 handshakes, within `origin_timeouts.connect_ms`. */
class Attempt implements ConnectListener {
  readonly waiters: Waiter[];
  connection: Http1Client | Http2Client | undefined;
  private readonly timeout = new Timeout(this);
  private readonly cancel: () => void;
  private isOver = false;

  constructor(
    private readonly pool: ConnectionPool,
    readonly origin: Origin,
    waiter: Waiter,
  ) {
    const { host, port, socketPath: path, lookup } = origin;
    const alpn = origin.scheme !== "https" ? undefined : origin.http2 ? ["h2", "http/1.1"] : ["http/1.1"];
    this.waiters = [waiter];
    this.timeout.set(origin.timeouts.connect_ms);
    this.cancel = connect({ host, port, path, alpn, lookup }, this);
  }

  onConnect(socket: Socket): void {
    this.connection = this.pool.adopt(socket, this.origin);
    if (this.connection instanceof Http1Client) this.succeed();
  }

  succeed(): void {
    const { connection } = this;
    if (connection instanceof Http2Client && !connection.hasRoom) this.onFailure(new Error("it takes no requests"));
    else if (connection && this.finish()) this.pool.settle(this, connection);
  }

  onFailure(error: Error): void {
    if (!this.finish()) return;
    this.cancel();
    this.connection?.close();
    this.pool.settle(this, error);
  }

  onTimeout(): void {
    const { name, timeouts } = this.origin;
    this.onFailure(
      new EdgeError("origin-timeout", `${name} exceeded origin_timeouts.connect_ms (${timeouts.connect_ms} ms)`),
    );
  }

  /** Returns false if it was over before. */
  private finish(): boolean {
    const wasOver = this.isOver;
    this.isOver = true;
    this.timeout.clear();
    return !wasOver;
  }
}
