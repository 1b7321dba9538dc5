import { createServer, type IncomingMessage, type Server, type ServerOptions } from "node:http";
import type { AddressInfo } from "node:net";
import type { Duplex } from "node:stream";
import { messageOf } from "../errors.ts";
import { EdgeError } from "../http/edge-error.ts";
import { getHeader } from "../http/headers.ts";
import { formatAddress, type ListenAddress, parseListenAddress } from "../http/host.ts";
import { listenFailure } from "../http/listen-failure.ts";
import { type Client, discardBody, type EdgeRequest, type EdgeResponse, errorResponse } from "../http/message.ts";
import type { Logger } from "../telemetry/log.ts";
import { writeResponse, writeResponseToSocket } from "./respond.ts";

/** Answers every request, failed ones too. */
export type RequestHandler = (request: EdgeRequest) => Promise<EdgeResponse>;

const BACKLOG = 4096;
const IDLE_SWEEP_MS = 20;

const SERVER_OPTIONS: ServerOptions = {
  maxHeaderSize: 32 * 1024,
  headersTimeout: 30_000,
  // An upload may take any time while it moves; whoever reads the body bounds its pauses.
  requestTimeout: 0,
  // Longer than the 60 seconds for which load balancers usually keep a connection.
  keepAliveTimeout: 75_000,
  connectionsCheckingInterval: 5000,
  keepAlive: true,
  keepAliveInitialDelay: 60_000,
  // Any other upgrade, such as h2c, is ignored and the request served as it is.
  shouldUpgradeCallback: ({ method, headers }) => method === "GET" && headers.upgrade?.toLowerCase() === "websocket",
};

/** An HTTP/1.1 listener. It is `node:http` on both runtimes, which alone leaves targets and header lines as sent. */
export class Listener {
  private readonly server: Server;
  private closing = false;

  constructor(
    private readonly handler: RequestHandler,
    private readonly log: Logger,
  ) {
    this.server = createServer(SERVER_OPTIONS, (incoming, outgoing) => {
      const client = new HttpClientSide(incoming, outgoing);
      this.serve(incoming, client, false)
        .then((response) => writeResponse(outgoing, response, this.closing))
        .catch((error) => this.abandon(outgoing, error));
    });
    this.server.on("upgrade", (incoming: IncomingMessage, socket: Duplex, head: Uint8Array) => {
      socket.on("error", () => socket.destroy());
      this.serve(incoming, new HttpClientSide(incoming, socket), true)
        .then((response) => {
          if (socket.destroyed) discardBody(response.body);
          else if (response.upgrade) response.upgrade(socket, head);
          else writeResponseToSocket(socket, response);
        })
        .catch((error) => this.abandon(socket, error));
    });
  }

  /** Returns the address that it listens on. `setting` is what the operator would change. */
  listen(address: string, setting: string): Promise<string> {
    const { host, port } = parseListenAddress(address) as ListenAddress;
    return new Promise((resolve, reject) => {
      this.server.on("error", (error) => {
        if (!this.server.listening) reject(listenFailure(address, setting, error));
        else this.log.throttled("accept", "error", "cannot accept a connection", { cause: messageOf(error) });
      });
      this.server.listen({ host, port, backlog: BACKLOG }, () => {
        const bound = this.server.address() as AddressInfo;
        resolve(formatAddress({ host: bound.address, port: bound.port }));
      });
    });
  }

  /** Stops accepting, and settles when the last connection has ended. */
  async close(): Promise<void> {
    if (!this.server.listening) return;
    this.closing = true;
    const sweep = setInterval(() => this.server.closeIdleConnections(), IDLE_SWEEP_MS);
    await new Promise((resolve) => this.server.close(resolve));
    clearInterval(sweep);
  }

  private serve(incoming: IncomingMessage, client: Client, websocket: boolean): Promise<EdgeResponse> {
    try {
      return this.handler(readRequest(incoming, client, websocket));
    } catch (error) {
      if (!(error instanceof EdgeError)) return Promise.reject(error);
      this.log.write("debug", error.message, { error: error.code, client: client.address });
      return Promise.resolve(errorResponse(error.code));
    }
  }

  private abandon(connection: { destroy(): void }, error: unknown): void {
    this.log.throttled("respond", "error", "cannot send a response", { cause: messageOf(error) });
    connection.destroy();
  }
}

interface Closable {
  readonly destroyed: boolean;
  readonly writableFinished: boolean;
  once(event: "close", listener: () => void): unknown;
}

/** Looks things up only when asked, since most requests to flares never ask. */
class HttpClientSide implements Client {
  constructor(
    private readonly incoming: IncomingMessage,
    private readonly outgoing: Closable,
  ) {}

  get address(): string {
    return this.incoming.socket.remoteAddress?.replace(/^::ffff:(?=\d+\.)/, "") ?? "unknown";
  }

  onAbort(listener: () => void): void {
    if (this.outgoing.destroyed) listener();
    else this.outgoing.once("close", () => this.outgoing.writableFinished || listener());
  }
}

function readRequest(incoming: IncomingMessage, client: Client, websocket: boolean): EdgeRequest {
  const headers = incoming.rawHeaders;
  let target = incoming.url ?? "";
  // Two Host lines are joined with a comma, which no valid authority has.
  let authority = getHeader(headers, "host") ?? "";
  if (!target.startsWith("/")) {
    // RFC 9112 section 3.2.2: a target in absolute form overrides Host.
    const absolute = /^https?:\/\/([^/?]*)\/?(.*)$/i.exec(target);
    if (!absolute) throw new EdgeError("bad-request", "the request target is not a path");
    [authority, target] = [absolute[1] as string, `/${absolute[2]}`];
  }
  if (target.includes("#")) throw new EdgeError("bad-request", "the request target has a fragment");

  const coding = getHeader(headers, "transfer-encoding")?.toLowerCase();
  if (coding !== undefined && coding !== "chunked") throw new EdgeError("bad-request", "an unknown transfer coding");
  const length = coding ? undefined : Number(getHeader(headers, "content-length") ?? 0);
  if (websocket && length !== 0) throw new EdgeError("bad-request", "a WebSocket handshake has a body");

  const queryStart = target.indexOf("?");
  return {
    method: incoming.method ?? "GET",
    scheme: "http",
    authority,
    path: queryStart < 0 ? target : target.slice(0, queryStart),
    query: queryStart < 0 ? "" : target.slice(queryStart),
    headers,
    body: length === 0 ? undefined : { stream: incoming, length },
    websocket,
    client,
  };
}
