import { lookup } from "node:dns/promises";
import { isIP, type ListenOptions, type Server, type Socket } from "node:net";
import type { Listener, Upgrader } from "@libp2p/interface";
import { webSockets } from "@libp2p/websockets";
import { type Multiaddr, multiaddr } from "@multiformats/multiaddr";
import { WebSocket, type WebSocketServer } from "ws";
import { formatAddress, type ListenAddress, parseListenAddress } from "../../../base/http/authority.ts";

const MAX_SOCKETS = 512;
/** How long a socket may take to become a WebSocket. From there on, libp2p and the gate have deadlines. */
const UPGRADE_DEADLINE_MS = 10_000;
/** How long the other end has to confirm a close. */
const CLOSE_DEADLINE_MS = 2000;
/** A WebSocket message holds at most one Noise message, which is under 64 KiB. */
const MAX_MESSAGE_BYTES = 128 * 1024;

/** The system's resolver, unlike libp2p's own, honours /etc/hosts and sends nothing to a public service. */
export async function toMultiaddrs(address: string): Promise<Multiaddr[]> {
  const parsed: ListenAddress | undefined = parseListenAddress(address);
  if (!parsed) throw new Error("the address is malformed");
  const hosts = isIP(parsed.host) ? [parsed.host] : (await lookup(parsed.host, { all: true })).map((a) => a.address);
  return hosts.map((host) => multiaddr(`/ip${isIP(host)}/${host}/tcp/${parsed.port}/ws`));
}

/** What libp2p's transport and listener have but offer no options for. */
interface TransportInternals {
  _connect(address: Multiaddr, options: { signal: AbortSignal }): Promise<WebSocket>;
}
interface ListenerInternals {
  server: Server;
  wsServer: WebSocketServer;
}

/**
 * Makes `close` free the socket, whatever the other end does. libp2p aborts with code 1006, which no WebSocket may
 * send, and ignores the exception; and an orderly close waits for an answer that a dead peer never gives.
 */
function closingFirmly(ws: WebSocket, cut: () => void): WebSocket {
  const close = ws.close.bind(ws);
  ws.close = (code) => {
    if (code === 1006 || ws.readyState === WebSocket.CLOSED) return cut();
    const timer = setTimeout(cut, CLOSE_DEADLINE_MS);
    ws.once("close", () => clearTimeout(timer));
    close();
  };
  // libp2p does not listen for a WebSocket's errors, so one malformed frame would end the Worker.
  return ws.on("error", cut);
}

/** libp2p would use the standard WebSocket, which cannot be cut, and leave it connecting when the dial times out. */
function connect(address: Multiaddr, { signal }: { signal: AbortSignal }): Promise<WebSocket> {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const [host = "", port] = address.getComponents().map(({ value }) => value);
    const url = `ws://${formatAddress({ host, port: Number(port) })}`;
    const ws = new WebSocket(url, { perMessageDeflate: false, maxPayload: MAX_MESSAGE_BYTES });
    ws.binaryType = "arraybuffer";
    const giveUp = (): void => {
      reject(signal.reason);
      ws.terminate();
    };
    signal.addEventListener("abort", giveUp);
    closingFirmly(ws, () => ws.terminate())
      .once("error", reject)
      .once("open", () => {
        signal.removeEventListener("abort", giveUp);
        resolve(ws);
      });
  });
}

/** libp2p leaves a socket that it has dialled open when the handshake on it fails. */
function abortingOnFailure(upgrader: Upgrader): Upgrader {
  const upgradeOutbound: Upgrader["upgradeOutbound"] = (socket, options) =>
    upgrader.upgradeOutbound(socket, options).catch((error) => {
      socket.abort(error);
      throw error;
    });
  return Object.assign(Object.create(upgrader), { upgradeOutbound });
}

function bound(listener: Listener): Server {
  const { server, wsServer } = listener as unknown as ListenerInternals;
  /** The sockets that are not WebSockets yet, with their deadlines. */
  const young = new Map<Socket, ReturnType<typeof setTimeout>>();
  const forget = (socket: Socket): void => {
    clearTimeout(young.get(socket));
    young.delete(socket);
  };
  server.maxConnections = MAX_SOCKETS;
  server.on("connection", (socket) => {
    const deadline = setTimeout(() => socket.destroy(), UPGRADE_DEADLINE_MS);
    young.set(socket, deadline);
    socket.once("close", () => forget(socket));
  });

  wsServer.options.maxPayload = MAX_MESSAGE_BYTES;
  const handleUpgrade = wsServer.handleUpgrade.bind(wsServer);
  wsServer.handleUpgrade = (request, socket, head, accept) =>
    handleUpgrade(request, socket, head, (ws) => {
      forget(socket as Socket);
      const cut = (): void => {
        ws.terminate();
        socket.destroy();
      };
      accept(closingFirmly(ws, cut), request);
    });

  // libp2p would keep IPv4 out of [::], which the node's other listeners let in.
  const listen = server.listen.bind(server);
  server.listen = ((options: ListenOptions) => listen({ ...options, ipv6Only: false })) as Server["listen"];

  // libp2p waits for every socket to close, but closes only those that have sent something.
  const close = listener.close.bind(listener);
  listener.close = () => {
    const closed = close();
    for (const socket of young.keys()) socket.destroy();
    return closed;
  };
  return server;
}

/** The WebSocket transport, with bounds on every socket's life and messages. `onServer` gets its listening socket. */
export function boundedWebSockets(onServer: (server: Server) => void): ReturnType<typeof webSockets> {
  return (components) => {
    const transport = webSockets()(components);
    (transport as unknown as TransportInternals)._connect = connect;
    const dial = transport.dial.bind(transport);
    transport.dial = (address, options) => dial(address, { ...options, upgrader: abortingOnFailure(options.upgrader) });
    const createListener = transport.createListener.bind(transport);
    transport.createListener = (options) => {
      const listener = createListener(options);
      onServer(bound(listener));
      return listener;
    };
    return transport;
  };
}
