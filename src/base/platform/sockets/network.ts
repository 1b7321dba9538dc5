/** Listens and connects through the fastest sockets that the runtime has for the purpose. */
import type { LookupFunction, Socket as NetSocket } from "node:net";
import { connectOnBun, listenOnBun } from "./bun-socket.ts";
import { listenOnNode, NodeSocket, readOnAfterFailedWrite } from "./node-socket.ts";
import { KEEP_ALIVE_MS, type ListenOptions, type Socket, type SocketServer } from "./socket.ts";

/** The options of a `node:net` or `node:tls` server that make its connections like Bun's. */
export const SERVER_OPTIONS = { noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEP_ALIVE_MS } as const;

/**
 * Bun cannot give up an attempt to connect, so one to a host that is silent keeps a descriptor for two minutes. With
 * this many under way, further ones go through `node:net`, which can.
 */
const MAX_BUN_ATTEMPTS = 256;
let bunAttempts = 0;

export async function listen(options: ListenOptions, accept: (socket: Socket) => void): Promise<SocketServer> {
  if (typeof Bun !== "undefined") return listenOnBun(options, accept);
  const { createServer } = await import("node:net");
  return listenOnNode(
    createServer(SERVER_OPTIONS, (stream) => accept(new NodeSocket(stream))),
    options,
  );
}

export interface ConnectOptions {
  host: string;
  port: number;
  /** A Unix socket, in place of the host and port. */
  path: string | undefined;
  /** With TLS, the protocols to offer. The certificate is checked against `host`. */
  alpn: string[] | undefined;
  lookup: LookupFunction | undefined;
}

export interface ConnectListener {
  /** Called before any event of the socket, so that a handler can be set in time. */
  onConnect(socket: Socket): void;
  onFailure(error: Error): void;
}

/** Calls the listener once, in a later turn, unless the function that it returns is called first. */
export function connect(options: ConnectOptions, listener: ConnectListener): () => void {
  let pending = true;
  let stream: NetSocket | undefined;
  const opened = (socket: Socket): void => {
    if (!pending) return void socket.destroy();
    pending = false;
    listener.onConnect(socket);
  };
  const failed = (error: Error): void => {
    if (!pending) return;
    pending = false;
    listener.onFailure(error);
  };
  if (typeof Bun !== "undefined" && !options.alpn && !options.lookup && bunAttempts < MAX_BUN_ATTEMPTS) {
    bunAttempts++;
    // Bun connects to a Unix socket at once, which would be before the caller is ready.
    void Promise.resolve()
      .then(() => connectOnBun(options, opened))
      .catch(failed)
      .then(() => bunAttempts--);
  } else {
    openStream(options).then((started) => {
      stream = started.on("error", failed);
      if (!pending) return void started.destroy();
      started.once("close", () => failed(new Error("it closed the connection during the handshake")));
      started.once(options.alpn ? "secureConnect" : "connect", () => {
        const socket = new NodeSocket(started.setNoDelay(true));
        readOnAfterFailedWrite(started, socket);
        opened(socket);
      });
    }, failed);
  }
  return () => {
    if (pending) stream?.destroy();
    pending = false;
  };
}

async function openStream({ host, port, path, alpn, lookup }: ConnectOptions): Promise<NetSocket> {
  const net = await import("node:net");
  if (path !== undefined) return net.connect({ path });
  const target = { host, port, ...(lookup && { lookup }) };
  if (!alpn) return net.connect(target);
  return (await import("node:tls")).connect({ ...target, servername: net.isIP(host) ? "" : host, ALPNProtocols: alpn });
}
