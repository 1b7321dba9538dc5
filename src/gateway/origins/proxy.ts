import { bodyLength } from "../../base/http/body.ts";
import { EdgeError } from "../../base/http/edge-error.ts";
import {
  authenticatesConnection,
  getHeader,
  type HeaderList,
  omitHeaders,
  setHeader,
} from "../../base/http/headers.ts";
import {
  type ClientConnection,
  type EdgeRequest,
  type EdgeResponse,
  sendableTrailers,
} from "../../base/http/message.ts";
import { currentMockRouting, isMocked, TARGET_HEADER } from "../../base/http/mock-routing.ts";
import type { Logger } from "../../base/telemetry/log.ts";
import { IDLE_TIMEOUT_MS } from "../server/context.ts";
import { ConnectionPool } from "./connection-pool.ts";
import { type Origin, originOf, speaking } from "./origin.ts";
import { IDLE_CONNECTION_MS, type OutgoingHead } from "./origin-connection.ts";
import { type ExchangeServices, OriginExchange } from "./origin-exchange.ts";
import type { GoAway } from "./tunnel.ts";

/** A request that has passed edged this often is going in circles (RFC 8586). */
const MAX_PASSES = 8;
const MAX_FORWARDS = 2 ** 31 - 1;
/** `..` between escaped slashes, or before a `;`. Routing leaves it alone, but some servers resolve it. */
const HIDDEN_PARENT = /(\/|%2f|%5c)\.\.(\/|%2f|%5c|;|%3b|$)/i;

type Pools = Map<string, ConnectionPool>;

/** One thread's streaming reverse proxy. Its connections outlive any one configuration. */
export class OriginProxy implements ExchangeServices {
  readonly tunnels = new Set<GoAway>();
  private readonly shared: Pools = new Map();
  /** The pools of client connections that have signed in to an origin's connection, which nobody else may then use. */
  private readonly owned = new Map<ClientConnection, Pools>();
  private readonly mocks = currentMockRouting();

  constructor(readonly log: Logger) {}

  /** `headers` are the end-to-end ones to send. Settles when the origin's headers arrive. */
  forward(request: EdgeRequest, headers: HeaderList, configured: Origin): Promise<EdgeResponse> {
    return new Promise((resolve, reject) => {
      const hops = hopsLeft(request, headers);
      if (hops === 0) return resolve({ status: request.method === "TRACE" ? 501 : 200, headers: [], body: undefined });
      const head = outgoingHead(
        request,
        hops ? setHeader(headers, "max-forwards", `${hops - 1}`) : headers,
        configured,
      );
      let origin = withProtocolFor(request, configured);
      if (this.mocks && isMocked(this.mocks, origin.server, head.headers)) {
        head.headers.push(TARGET_HEADER, origin.scheme === "https" ? origin.server : `http://${origin.authority}`);
        origin = {
          ...originOf(`http://127.0.0.1:${this.mocks.port}`, false, true, origin.timeouts),
          name: origin.name,
        };
      }
      new OriginExchange(this, request, head, origin, resolve, reject).start();
    });
  }

  poolFor(origin: Origin, { client: { connection }, headers }: EdgeRequest): ConnectionPool {
    // Pooled connections were made under no rule about addresses, so such an origin gets one for each request.
    if (origin.lookup) return new ConnectionPool(0, () => undefined);
    const own = this.owned.size > 0 ? this.owned.get(connection)?.get(origin.poolKey) : undefined;
    if (own) return own;
    if (authenticatesConnection(headers)) return addPool(this.poolsOf(connection), origin.poolKey, IDLE_TIMEOUT_MS);
    return this.shared.get(origin.poolKey) ?? addPool(this.shared, origin.poolKey, IDLE_CONNECTION_MS);
  }

  closeTunnels(): void {
    for (const goAway of this.tunnels) goAway();
  }

  close(): void {
    for (const pools of [this.shared, ...this.owned.values()]) closePools(pools);
  }

  private poolsOf(connection: ClientConnection): Pools {
    const known = this.owned.get(connection);
    if (known) return known;
    const pools: Pools = new Map();
    this.owned.set(connection, pools);
    connection.onClose(() => {
      this.owned.delete(connection);
      closePools(pools);
    });
    return pools;
  }
}

/** A pool with no connection is dropped, so there are never more pools than sockets. */
function addPool(pools: Pools, key: string, idleMs: number): ConnectionPool {
  const pool: ConnectionPool = new ConnectionPool(idleMs, () => pools.get(key) === pool && pools.delete(key));
  pools.set(key, pool);
  return pool;
}

function closePools(pools: Pools): void {
  for (const pool of [...pools.values()]) pool.close();
}

/** WebSocket needs HTTP/1.1, and gRPC needs HTTP/2. Servers that authenticate connections do so only in HTTP/1.1. */
function withProtocolFor({ websocket, headers }: EdgeRequest, origin: Origin): Origin {
  const isNegotiated = origin.scheme === "https";
  if (origin.http2)
    return websocket || (isNegotiated && authenticatesConnection(headers)) ? speaking(origin, false) : origin;
  const isGrpc =
    isNegotiated && !websocket && /^application\/grpc($|[+;])/.test(getHeader(headers, "content-type") ?? "");
  return isGrpc ? speaking(origin, true) : origin;
}

/** RFC 9110 section 7.6.2. */
function hopsLeft({ method }: EdgeRequest, headers: HeaderList): number | undefined {
  const given = method === "OPTIONS" || method === "TRACE" ? getHeader(headers, "max-forwards") : undefined;
  return given !== undefined && /^\d+$/.test(given) ? Math.min(Number(given), MAX_FORWARDS + 1) : undefined;
}

/** Throws an `EdgeError` for a request that must not be sent. */
function outgoingHead(request: EdgeRequest, given: HeaderList, origin: Origin): OutgoingHead {
  const { method, path, body, trailers, websocket } = request;
  if ((getHeader(given, "cdn-loop")?.match(/\bedged\b/g)?.length ?? 0) >= MAX_PASSES) {
    throw new EdgeError("origin-unreachable", `${origin.name} leads back to edged in a loop`);
  }
  if (origin.basePath !== "" && HIDDEN_PARENT.test(path)) {
    throw new EdgeError("bad-request", "the path could lead out of the origin's base path");
  }
  // The listener answers Expect.
  const headers =
    getHeader(given, "expect") === undefined ? given.slice() : omitHeaders(given, (name) => name === "expect");
  headers.push("cdn-loop", "edged");
  // RFC 9110 section 7.6.3 asks for Via always, but a first one would make common origins stop compressing.
  if (getHeader(given, "via") !== undefined) {
    headers.push("via", `${request.client.details.protocol.replace("HTTP/", "")} edged`);
  }
  const isStream = body !== undefined && "stream" in body;
  return {
    method,
    scheme: origin.scheme === "https" ? "https" : "http",
    authority: (origin.preserveHost && request.authority) || origin.authority,
    target: origin.basePath + path + request.query,
    headers,
    length: bodyLength(body),
    hasTrailers:
      trailers !== undefined && (isStream ? getHeader(given, "trailer") : sendableTrailers(trailers)) !== undefined,
    websocket,
  };
}
