import { lookup } from "node:dns/promises";
import { isIP, type Server } from "node:net";
import { webSockets } from "@libp2p/websockets";
import { type Multiaddr, multiaddr } from "@multiformats/multiaddr";
import type { WebSocketServer } from "ws";
import { type ListenAddress, parseListenAddress } from "../../http/host.ts";

const MAX_SOCKETS = 512;
/** Members send a heartbeat every second, so only a stranger is ever this quiet. */
const SILENT_SOCKET_MS = 15_000;
/** Noise messages are under 64 KiB, though several may share a WebSocket message. */
const MAX_MESSAGE_BYTES = 20 * 1024 * 1024;

/** The system's resolver, unlike libp2p's own, honours /etc/hosts and sends nothing to a public service. */
export async function toMultiaddrs(address: string): Promise<Multiaddr[]> {
  const parsed: ListenAddress | undefined = parseListenAddress(address);
  if (!parsed) throw new Error("the address is malformed");
  const hosts = isIP(parsed.host) ? [parsed.host] : (await lookup(parsed.host, { all: true })).map((a) => a.address);
  return hosts.map((host) => multiaddr(`/ip${isIP(host)}/${host}/tcp/${parsed.port}/ws`));
}

/** What libp2p's listener has but offers no options for. */
interface ListenerInternals {
  server: Server;
  wsServer: WebSocketServer;
}

/** The WebSocket transport, with bounds on what a stranger can hold open. `onServer` gets its listening socket. */
export function boundedWebSockets(onServer: (server: Server) => void): ReturnType<typeof webSockets> {
  return (components) => {
    const transport = webSockets()(components);
    const createListener = transport.createListener.bind(transport);
    transport.createListener = (options) => {
      const listener = createListener(options);
      const { server, wsServer } = listener as unknown as ListenerInternals;
      wsServer.options.maxPayload = MAX_MESSAGE_BYTES;
      // libp2p does not listen for a WebSocket's errors, so one malformed frame would end the Worker.
      const handleUpgrade = wsServer.handleUpgrade.bind(wsServer);
      wsServer.handleUpgrade = (request, socket, head, accept) =>
        handleUpgrade(request, socket, head, (ws) =>
          accept(
            ws.on("error", () => socket.destroy()),
            request,
          ),
        );
      server.maxConnections = MAX_SOCKETS;
      server.on("connection", (socket) => socket.setTimeout(SILENT_SOCKET_MS, () => socket.destroy()));
      onServer(server);
      return listener;
    };
    return transport;
  };
}
