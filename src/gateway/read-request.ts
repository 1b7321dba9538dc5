import type { IncomingMessage } from "node:http";
import type { Socket } from "node:net";
import { EdgeError } from "../http/edge-error.ts";
import { getHeader } from "../http/headers.ts";
import type { Client, Connection, EdgeRequest } from "../http/message.ts";
import { requestIdOf } from "../http/tracing.ts";

/** A response, or the socket of an upgrade. */
interface Closable {
  readonly destroyed: boolean;
  readonly writableFinished: boolean;
  once(event: "close", listener: () => void): unknown;
}

/** Asking a socket for its peer is slow, and the answer is the same for each of its requests. */
const addresses = new WeakMap<Socket, string>();

/** Looks things up only when asked, since most requests to flares never ask. */
class HttpClientSide implements Client {
  constructor(
    private readonly incoming: IncomingMessage,
    private readonly outgoing: Closable,
  ) {}

  get address(): string {
    const { socket } = this.incoming;
    let address = addresses.get(socket);
    if (address === undefined) {
      address = addressOf(socket);
      addresses.set(socket, address);
    }
    return address;
  }

  get connection(): Connection {
    return connectionOf(this.incoming.socket, this.incoming.httpVersion);
  }

  onEnd(listener: (complete: boolean) => void): void {
    if (this.outgoing.destroyed) listener(false);
    else this.outgoing.once("close", () => listener(this.outgoing.writableFinished));
  }
}

export function addressOf(socket: { remoteAddress?: string | undefined } | undefined): string {
  return socket?.remoteAddress?.replace(/^::ffff:(?=\d+\.)/, "") ?? "unknown";
}

export function connectionOf(socket: Socket | undefined, httpVersion: string): Connection {
  return {
    protocol: `HTTP/${httpVersion}`,
    port: socket?.remotePort ?? 0,
    localAddress: addressOf({ remoteAddress: socket?.localAddress }),
    localPort: socket?.localPort ?? 0,
  };
}

export function splitTarget(target: string): Pick<EdgeRequest, "path" | "query"> {
  if (target.includes("#")) throw new EdgeError("bad-request", "the request target has a fragment");
  const queryStart = target.indexOf("?");
  return queryStart < 0
    ? { path: target, query: "" }
    : { path: target.slice(0, queryStart), query: target.slice(queryStart) };
}

/** Throws `bad-request` for what the HTTP parser lets through but edged does not. */
export function readRequest(
  incoming: IncomingMessage,
  outgoing: Closable,
  scheme: EdgeRequest["scheme"],
  websocket: boolean,
): EdgeRequest {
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

  const coding = getHeader(headers, "transfer-encoding")?.toLowerCase();
  if (coding !== undefined && coding !== "chunked") throw new EdgeError("bad-request", "an unknown transfer coding");
  const length = coding ? undefined : Number(getHeader(headers, "content-length") ?? 0);
  if (websocket && length !== 0) throw new EdgeError("bad-request", "a WebSocket handshake has a body");

  const { path, query } = splitTarget(target);
  return {
    id: requestIdOf(headers),
    method: incoming.method ?? "GET",
    scheme,
    authority: authority ?? "",
    path,
    query,
    headers,
    body: length === 0 ? undefined : { stream: incoming, length },
    websocket,
    client: new HttpClientSide(incoming, outgoing),
  };
}
