import type { IncomingMessage } from "node:http";
import { EdgeError } from "../http/edge-error.ts";
import { getHeader } from "../http/headers.ts";
import type { Client, EdgeRequest } from "../http/message.ts";

/** A response, or the socket of an upgrade. */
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

  onEnd(listener: (complete: boolean) => void): void {
    if (this.outgoing.destroyed) listener(false);
    else this.outgoing.once("close", () => listener(this.outgoing.writableFinished));
  }
}

/** Throws `bad-request` for what the HTTP parser lets through but edged does not. */
export function readRequest(incoming: IncomingMessage, outgoing: Closable, websocket: boolean): EdgeRequest {
  const headers = incoming.rawHeaders;
  let target = incoming.url ?? "";
  // Two Host lines are joined with a comma, which no valid authority has.
  let authority = getHeader(headers, "host");
  if (authority === undefined && incoming.httpVersion !== "1.0") throw new EdgeError("bad-request", "there is no Host");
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
    authority: authority ?? "",
    path: queryStart < 0 ? target : target.slice(0, queryStart),
    query: queryStart < 0 ? "" : target.slice(queryStart),
    headers,
    body: length === 0 ? undefined : { stream: incoming, length },
    websocket,
    client: new HttpClientSide(incoming, outgoing),
  };
}
