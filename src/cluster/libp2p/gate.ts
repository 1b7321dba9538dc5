import type { Connection, StreamHandler, StreamHandlerOptions, Topology } from "@libp2p/interface";

/** How long a connection may stay open without being admitted. */
const ADMISSION_DEADLINE_MS = 10_000;

/** The part of libp2p's registrar that gossipsub uses. */
interface Registrar {
  handle(protocol: string, handler: StreamHandler, options?: StreamHandlerOptions): Promise<void>;
  unhandle(protocol: string): Promise<void>;
  register(protocol: string, topology: Topology): Promise<string>;
  unregister(id: string): void;
}

/**
 * Stands between gossipsub and libp2p, and shows it only admitted connections. Anyone may connect, in order to join,
 * but until a connection is admitted gossip is neither read from it nor sent to it.
 */
export class Gate {
  private readonly verdicts = new WeakMap<Connection, PromiseWithResolvers<boolean>>();
  /** The connection that gossip uses for each peer. */
  private readonly admitted = new Map<string, Connection>();
  private topology: Topology | undefined;

  wrap(registrar: Registrar): Registrar {
    return {
      handle: (protocol, handler, options) =>
        registrar.handle(
          protocol,
          async (stream, connection) => {
            if (await this.verdictOn(connection).promise) await handler(stream, connection);
          },
          options,
        ),
      unhandle: (protocol) => registrar.unhandle(protocol),
      register: async (protocol, topology) => {
        this.topology = topology;
        return protocol;
      },
      unregister: () => undefined,
    };
  }

  /** Starts the connection's deadline. */
  watch(connection: Connection): void {
    const verdict = this.verdictOn(connection);
    const timer = setTimeout(() => connection.abort(new Error("it was not admitted")), ADMISSION_DEADLINE_MS);
    void verdict.promise.then(() => clearTimeout(timer));
    connection.addEventListener("close", () => {
      verdict.resolve(false);
      this.release(connection);
    });
  }

  admit(connection: Connection): void {
    const previous = this.admitted.get(connection.remotePeer.toString());
    if (previous) this.release(previous);
    if (connection.status !== "open") return;
    this.admitted.set(connection.remotePeer.toString(), connection);
    this.topology?.onConnect?.(connection.remotePeer, connection);
    this.verdictOn(connection).resolve(true);
  }

  private release(connection: Connection): void {
    if (this.admitted.get(connection.remotePeer.toString()) !== connection) return;
    this.admitted.delete(connection.remotePeer.toString());
    this.topology?.onDisconnect?.(connection.remotePeer);
  }

  private verdictOn(connection: Connection): PromiseWithResolvers<boolean> {
    const verdict = this.verdicts.get(connection) ?? Promise.withResolvers<boolean>();
    this.verdicts.set(connection, verdict);
    return verdict;
  }
}
