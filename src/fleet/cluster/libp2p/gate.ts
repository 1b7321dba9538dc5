import type {
  Connection,
  MessageStream,
  StreamHandler,
  StreamHandlerOptions,
  StreamMessageEvent,
  Topology,
} from "@libp2p/interface";
import { MAX_GREETING_BYTES } from "../protocol.ts";
import { forGossip, whenEnded } from "./gossip-streams.ts";

/** How long a connection may stay open without being admitted. */
const ADMISSION_DEADLINE_MS = 10_000;
/** What a caller may send until then. Yamux would buffer a frame of any length, and 4 MiB for each unread stream. */
const MAX_STRANGER_BYTES = 16 * MAX_GREETING_BYTES;

/** The part of libp2p's registrar that gossipsub uses. */
interface Registrar {
  handle(protocol: string, handler: StreamHandler, options?: StreamHandlerOptions): Promise<void>;
  unhandle(protocol: string): Promise<void>;
  register(protocol: string, topology: Topology): Promise<string>;
  unregister(id: string): void;
}

/** Counts on the socket, which libp2p keeps private, since a stream sees nothing of a frame until it is whole. */
function ration(connection: Connection, until: Promise<unknown>): void {
  const socket = (connection as unknown as { maConn: MessageStream }).maConn;
  let received = 0;
  const count = ({ data }: StreamMessageEvent): void => {
    received += data.byteLength;
    if (received > MAX_STRANGER_BYTES) connection.abort(new Error("it sent too much before it was admitted"));
  };
  socket.addEventListener("message", count);
  void until.then(() => socket.removeEventListener("message", count));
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
            if (!(await this.verdictOn(connection).promise) || !this.isCurrent(connection)) return;
            whenEnded(stream, (event) => {
              // On a failure gossipsub would forget the peer, even one that has a newer connection by now.
              event.stopImmediatePropagation();
              this.hangUp(connection);
            });
            await handler(stream, this.viewOf(connection));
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

  /** Starts the connection's deadline and allowance. */
  watch(connection: Connection): void {
    const verdict = this.verdictOn(connection);
    const timer = setTimeout(() => connection.abort(new Error("it was not admitted")), ADMISSION_DEADLINE_MS);
    void verdict.promise.then(() => clearTimeout(timer));
    if (connection.direction === "inbound") ration(connection, verdict.promise);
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
    this.topology?.onConnect?.(connection.remotePeer, this.viewOf(connection));
    this.verdictOn(connection).resolve(true);
  }

  private isCurrent(connection: Connection): boolean {
    return this.admitted.get(connection.remotePeer.toString()) === connection;
  }

  private viewOf(connection: Connection): Connection {
    return forGossip(
      connection,
      () => this.isCurrent(connection),
      () => this.hangUp(connection),
    );
  }

  /** A link that has lost its gossip would look healthy for ever. Closed, it is dialled again. */
  private hangUp(connection: Connection): void {
    if (!this.isCurrent(connection)) return;
    this.release(connection);
    connection.close().catch((error) => connection.abort(error));
  }

  private release(connection: Connection): void {
    if (!this.isCurrent(connection)) return;
    this.admitted.delete(connection.remotePeer.toString());
    this.topology?.onDisconnect?.(connection.remotePeer);
  }

  private verdictOn(connection: Connection): PromiseWithResolvers<boolean> {
    const verdict = this.verdicts.get(connection) ?? Promise.withResolvers<boolean>();
    this.verdicts.set(connection, verdict);
    return verdict;
  }
}
