import { messageOf } from "../../base/errors.ts";
import { formatAddress, type ListenAddress, parseListenAddress } from "../../base/http/authority.ts";
import { listenFailure } from "../../base/http/listen-failure.ts";
import type { EdgeRequest } from "../../base/http/message.ts";
import { listen } from "../../base/platform/sockets/network.ts";
import { type ListenOptions, NO_HANDLER, type Socket, type SocketServer } from "../../base/platform/sockets/socket.ts";
import type { Logger } from "../../base/telemetry/log.ts";
import { Peer } from "./client-exchange.ts";
import type { OpenConnection, RequestHandler, ServerContext } from "./context.ts";
import { Http1Connection } from "./http1-connection.ts";
import { ProxyHeaderReader } from "./proxy-header.ts";

/** What a reload may change. */
export interface ListenerSettings {
  maxHeaderBytes: number;
  /** Set with `listen.proxy_protocol`: whether connections from this address begin with a PROXY header. */
  sendsProxyHeader: ((address: string) => boolean) | undefined;
}

/** Serves HTTP/1.1, and HTTP/2 with prior knowledge, on one address. */
export class Listener implements ServerContext {
  readonly scheme: EdgeRequest["scheme"] = "http";
  settings: ListenerSettings = { maxHeaderBytes: 32 * 1024, sendsProxyHeader: undefined };
  private readonly connections = new Set<OpenConnection>();
  private server: SocketServer | undefined;
  private drained: PromiseWithResolvers<void> | undefined;

  constructor(
    readonly handler: RequestHandler,
    readonly log: Logger,
  ) {}

  get maxHeaderBytes(): number {
    return this.settings.maxHeaderBytes;
  }

  get draining(): boolean {
    return this.drained !== undefined;
  }

  /** Returns the address that it listens on. `setting` is what the operator would change. */
  async listen(address: string, setting: string, reusePort = false): Promise<string> {
    const onError = (error: Error): void =>
      this.log.throttled("accept", "error", "cannot accept a connection", { cause: messageOf(error) });
    try {
      this.server = await this.open({ ...(parseListenAddress(address) as ListenAddress), reusePort, onError });
    } catch (error) {
      throw listenFailure(address, setting, error);
    }
    return formatAddress({ host: this.server.bound.address, port: this.server.bound.port });
  }

  /** Stops accepting, and settles when the last connection has ended. */
  close(): Promise<void> {
    this.drained ??= Promise.withResolvers();
    this.server?.close();
    this.server = undefined;
    for (const connection of this.connections) connection.drain();
    if (this.connections.size === 0) this.drained.resolve();
    return this.drained.promise;
  }

  track(connection: OpenConnection): void {
    this.connections.add(connection);
    if (this.drained) connection.drain();
  }

  untrack(connection: OpenConnection): void {
    this.connections.delete(connection);
    if (this.connections.size === 0) this.drained?.resolve();
  }

  protected open(options: ListenOptions): Promise<SocketServer> {
    return listen(options, (socket) => this.accept(socket));
  }

  private accept(socket: Socket): void {
    if (!this.settings.sendsProxyHeader?.(socket.remote.address)) {
      new Http1Connection(socket, new Peer(socket, undefined), this);
      return;
    }
    const reader = new ProxyHeaderReader(socket, socket.remote.address, this.log);
    socket.handler = {
      ...NO_HANDLER,
      onData: (bytes) => {
        const header = reader.read(bytes);
        if (header) new Http1Connection(socket, new Peer(socket, header.endpoints), this).onData(header.rest);
      },
      onEnd: () => socket.destroy(),
      onClose: () => reader.stop(),
    };
  }
}
