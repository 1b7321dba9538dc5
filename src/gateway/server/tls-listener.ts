import { createServer, type Server, type TLSSocket } from "node:tls";
import type { Logger } from "../../base/telemetry/log.ts";
import type { Certificate } from "../../config/certificates.ts";
import { HostTable } from "../routing/router.ts";
import { bind } from "./bind.ts";
import type { RequestHandler } from "./dispatch.ts";
import { Http2Front } from "./http2.ts";
import { Listener } from "./listener.ts";
import { Pipeline } from "./pipeline.ts";

const HANDSHAKE_MS = 10_000;
/** An HTTP/1.1 connection with no request under way at two checks in a row, and none between, is closed. */
const IDLE_CHECK_MS = 65_000;
const CLOSING_CHECK_MS = 20;

/** Terminates TLS with each site's certificate, and hands the connection to HTTP/2 or HTTP/1.1 as it asks. */
export class TlsListener {
  private readonly server: Server;
  private readonly http1: Listener;
  private readonly http2: Http2Front;
  /** Each HTTP/1.1 connection, with the number of requests that it had made at the last check. */
  private readonly connections = new Map<TLSSocket, number>();
  private certificates = new HostTable<Certificate>([]);
  private sweeper: ReturnType<typeof setInterval> | undefined;

  constructor(
    handler: RequestHandler,
    private readonly log: Logger,
  ) {
    this.http1 = new Listener(handler, log, "https");
    this.http2 = new Http2Front(handler, log);
    this.server = createServer({
      ALPNProtocols: ["h2", "http/1.1"],
      handshakeTimeout: HANDSHAKE_MS,
      noDelay: true,
      keepAlive: true,
      keepAliveInitialDelay: 60_000,
      SNICallback: (name, done) => done(null, this.certificates.find(name.toLowerCase())?.context),
    });
    this.server.on("secureConnection", (socket) => this.accept(socket));
    this.server.on("tlsClientError", (error, socket) => {
      log.throttled("tls", "debug", "a TLS handshake failed", { cause: error.message });
      socket.destroy();
    });
  }

  /** New connections get these. A client that names no host gets that of the site `*`, or else the first. */
  use(certificates: readonly Certificate[]): void {
    this.certificates = new HostTable(certificates.flatMap((entry) => entry.domains.map((d) => [d, entry] as const)));
    const fallback = this.certificates.find("*") ?? certificates[0];
    if (fallback) this.server.setSecureContext(fallback.pem);
  }

  listen(address: string, sharesPort: boolean): Promise<string> {
    this.sweeper = setInterval(() => this.closeIdle(false), IDLE_CHECK_MS);
    return bind(this.server, address, "listen.https", this.log, sharesPort);
  }

  /** Stops accepting, and settles when the last connection has ended. */
  async close(): Promise<void> {
    clearInterval(this.sweeper);
    if (!this.server.listening) return;
    void this.http1.close();
    this.http2.close();
    this.sweeper = setInterval(() => this.closeIdle(true), CLOSING_CHECK_MS);
    await new Promise((resolve) => this.server.close(resolve));
    clearInterval(this.sweeper);
  }

  private accept(socket: TLSSocket): void {
    socket.on("error", () => socket.destroy());
    if (socket.alpnProtocol === "h2") {
      this.http2.adopt(socket);
      return;
    }
    this.connections.set(socket, -1);
    socket.once("close", () => this.connections.delete(socket));
    this.http1.adopt(socket);
  }

  /** The HTTP server watches over only those connections that it has accepted itself. */
  private closeIdle(all: boolean): void {
    for (const [socket, requests] of this.connections) {
      const pipeline = Pipeline.of(socket);
      this.connections.set(socket, pipeline.requests);
      if (!pipeline.busy && !pipeline.upgraded && (all || requests === pipeline.requests)) socket.destroy();
    }
  }
}
