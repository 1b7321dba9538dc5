import { bodyLength } from "../../base/http/body.ts";
import { HttpClient } from "../../base/http/client.ts";
import { EdgeError } from "../../base/http/edge-error.ts";
import { getHeader, type HeaderList, omitHeaders, setHeader } from "../../base/http/headers.ts";
import type { EdgeRequest, EdgeResponse } from "../../base/http/message.ts";
import type { Logger } from "../../base/telemetry/log.ts";
import { UPGRADE_HEADERS } from "../server/respond.ts";
import { type Origin, OriginExchange } from "./origin-exchange.ts";
import type { GoAway } from "./tunnel.ts";

const MAX_IDLE_CONNECTIONS = 256;
/** A request that has passed edged this often is going in circles (RFC 8586). */
const MAX_PASSES = 8;
const MAX_FORWARDS = 2 ** 31 - 1;
const METHODS_WITHOUT_CONTENT = ["GET", "HEAD", "OPTIONS", "DELETE", "TRACE"];

/** The streaming reverse proxy. Its connections outlive any one configuration. */
export class OriginProxy {
  readonly client = new HttpClient(MAX_IDLE_CONNECTIONS);
  /** Both directions of every proxied WebSocket. */
  readonly tunnels = new Set<GoAway>();

  constructor(readonly log: Logger) {}

  /** `headers` are the end-to-end ones to send. Settles when the origin's headers arrive. */
  forward(request: EdgeRequest, headers: HeaderList, origin: Origin): Promise<EdgeResponse> {
    if ((getHeader(headers, "cdn-loop")?.match(/\bedged\b/g)?.length ?? 0) >= MAX_PASSES) {
      return Promise.reject(new EdgeError("origin-unreachable", `${origin.url.origin} leads back to edged in a loop`));
    }
    const hops = hopsLeft(request, headers);
    if (hops === 0)
      return Promise.resolve({ status: request.method === "TRACE" ? 501 : 200, headers: [], body: undefined });
    const sent = hops === undefined ? headers : setHeader(headers, "max-forwards", `${hops - 1}`);
    return new OriginExchange(this, request, outgoingHeaders(request, sent, origin), origin).response;
  }

  closeTunnels(): void {
    for (const goAway of this.tunnels) goAway();
  }

  close(): void {
    this.client.close();
  }
}

/** RFC 9110 section 7.6.2. */
function hopsLeft({ method }: EdgeRequest, headers: HeaderList): number | undefined {
  const given = method === "OPTIONS" || method === "TRACE" ? getHeader(headers, "max-forwards") : undefined;
  return given !== undefined && /^\d+$/.test(given) ? Math.min(Number(given), MAX_FORWARDS + 1) : undefined;
}

function outgoingHeaders(request: EdgeRequest, headers: HeaderList, origin: Origin): HeaderList {
  const host = (origin.preserveHost && request.authority) || origin.url.host;
  // The listener answers Expect.
  const all = ["host", host, ...omitHeaders(headers, (name) => name === "expect"), "cdn-loop", "edged"];
  // RFC 9110 section 7.6.3 asks for Via always, but a first one would make common origins stop compressing.
  if (getHeader(headers, "via") !== undefined) {
    all.push("via", `${request.client.connection.protocol.replace("HTTP/", "")} edged`);
  }
  const length = bodyLength(request.body);
  if (request.websocket) all.push(...UPGRADE_HEADERS);
  else if (length === undefined) all.push("transfer-encoding", "chunked");
  else if (length > 0 || !METHODS_WITHOUT_CONTENT.includes(request.method)) {
    all.push("content-length", String(length));
  }
  return all;
}
