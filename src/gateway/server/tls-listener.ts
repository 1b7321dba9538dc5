import type { Buffer } from "node:buffer";
import { createServer as createPlainServer, type Socket as NetSocket } from "node:net";
import { createSecureContext, createServer, type SecureContext, type Server, type TLSSocket } from "node:tls";
import { hostOf } from "../../base/http/authority.ts";
import type { ProxyHeader } from "../../base/http/proxy-protocol.ts";
import { SERVER_OPTIONS } from "../../base/platform/sockets/network.ts";
import { listenOnNode, NodeSocket } from "../../base/platform/sockets/node-socket.ts";
import { endpointOf, type ListenOptions, type SocketServer } from "../../base/platform/sockets/socket.ts";
import type { Certificate } from "../../config/certificates.ts";
import { HostTable } from "../routing/router.ts";
import { Peer } from "./client-exchange.ts";
import { Http1Connection } from "./http1-connection.ts";
import { Http2Connection } from "./http2-connection.ts";
import { Listener } from "./listener.ts";
import { ProxyHeaderReader } from "./proxy-header.ts";

const HANDSHAKE_MS = 10_000;

/** Terminates TLS with each site's certificate, and serves the connection in HTTP/2 or HTTP/1.1 as it asks. */
export class TlsListener extends Listener {
  override readonly scheme = "https";
  private contexts = new HostTable<SecureContext>([]);
  /** By the text of a certificate and its key, so that a deploy does not parse them all again. */
  private parsed = new Map<string, SecureContext>();
  private fallback: SecureContext | undefined;
  /** What PROXY headers have said of the connections that are in their handshake. */
  private readonly announced = new Map<string, ProxyHeader["endpoints"]>();
  private readonly tls: Server = createServer({
    ...SERVER_OPTIONS,
    ALPNProtocols: ["h2", "http/1.1"],
    handshakeTimeout: HANDSHAKE_MS,
    SNICallback: (name, done) => done(null, this.contexts.find(hostOf(name) ?? "")),
  })
    .on("secureConnection", (stream) => this.serve(stream))
    .on("tlsClientError", (error, stream) => {
      this.log.throttled("tls", "debug", "a TLS handshake failed", { cause: error.message });
      stream.destroy();
    });

  /** New connections get these. A client that names no host gets that of the site `*`, or else the first. */
  use(certificates: readonly Certificate[]): void {
    const earlier = this.parsed;
    this.parsed = new Map();
    const contextOf = ({ pem }: Certificate): SecureContext => {
      const text = pem.cert + pem.key;
      const context = this.parsed.get(text) ?? earlier.get(text) ?? createSecureContext(pem);
      this.parsed.set(text, context);
      return context;
    };
    this.contexts = new HostTable(certificates.flatMap((one) => one.domains.map((d) => [d, contextOf(one)] as const)));
    const first = certificates.find(({ domains }) => domains.includes("*")) ?? certificates[0];
    if (!first || contextOf(first) === this.fallback) return;
    this.fallback = contextOf(first);
    this.tls.setSecureContext(first.pem);
  }

  protected override open(options: ListenOptions): Promise<SocketServer> {
    if (!this.settings.sendsProxyHeader) return listenOnNode(this.tls, options);
    return listenOnNode(
      createPlainServer(SERVER_OPTIONS, (stream) => this.readProxyHeader(stream)),
      options,
    );
  }

  private readProxyHeader(stream: NetSocket): void {
    stream.on("error", () => stream.destroy());
    const { address } = endpointOf(stream.remoteAddress, stream.remotePort);
    if (!this.settings.sendsProxyHeader?.(address)) return void this.tls.emit("connection", stream);
    const [reader, key] = [new ProxyHeaderReader(stream, address, this.log), connectionKey(stream)];
    const read = (bytes: Buffer): void => {
      const header = reader.read(bytes);
      if (!header) return;
      stream.off("data", read).pause();
      if (header.rest.length > 0) stream.unshift(header.rest);
      this.announced.set(key, header.endpoints);
      this.tls.emit("connection", stream);
    };
    stream.on("data", read).once("close", () => {
      reader.stop();
      this.announced.delete(key);
    });
  }

  private serve(stream: TLSSocket): void {
    const socket = new NodeSocket(stream);
    const key = this.announced.size > 0 ? connectionKey(stream) : "";
    const peer = new Peer(socket, this.announced.get(key));
    this.announced.delete(key);
    if (socket.alpn === "h2") new Http2Connection(socket, peer, this);
    else new Http1Connection(socket, peer, this);
  }
}

/** The same for a TLS stream and the plain one under it, and different for any two open connections to one port. */
function connectionKey({ remoteAddress, remotePort, localAddress }: NetSocket): string {
  return `${remoteAddress} ${remotePort} ${localAddress}`;
}
