import type { IncomingMessage } from "node:http";
import type { Socket } from "node:net";
import { hostOf } from "../../base/http/authority.ts";
import { EdgeError } from "../../base/http/edge-error.ts";
import { declaredFraming, FAULTY_FRAMING } from "../../base/http/framing.ts";
import { getHeader, listMembers } from "../../base/http/headers.ts";
import type { Client, Connection, EdgeRequest } from "../../base/http/message.ts";
import { requestIdOf } from "../../base/http/trace-context.ts";

const MAX_HEADER_LINES = 1000;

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

export function isServerWide(method: string, target: string): boolean {
  return method === "OPTIONS" && target === "*";
}

/** A target in absolute form, whose authority overrides Host (RFC 9112 section 3.2.2). */
function splitAbsolute(target: string, scheme: EdgeRequest["scheme"]): [authority: string, target: string] {
  const [, secure, authority, rest] = /^http(s?):\/\/([^/?]+)\/?(.*)$/i.exec(target) ?? [];
  if (!authority) throw new EdgeError("bad-request", "the request target is neither a path nor a URL with a host");
  // RFC 9110 section 7.4.
  if (secure && scheme !== "https") throw new EdgeError("bad-request", "an https URL was asked for without TLS");
  return [authority, `/${rest}`];
}

/** Whether some of a request's body has yet to arrive. */
export function isBodyPending({ complete, rawHeaders, httpVersion }: IncomingMessage): boolean {
  return !complete && (declaredFraming(rawHeaders, httpVersion) ?? 0) !== 0;
}

/** Whether the client has said that this request is the connection's last (RFC 9112 section 9.3). */
export function asksToClose({ rawHeaders, httpVersion }: IncomingMessage): boolean {
  const options = listMembers(getHeader(rawHeaders, "connection")?.toLowerCase());
  return options.includes("close") || (httpVersion === "1.0" && !options.includes("keep-alive"));
}

/** Throws an `EdgeError` for what the HTTP parser lets through but edged does not. */
export function readRequest(
  incoming: IncomingMessage,
  outgoing: Closable,
  scheme: EdgeRequest["scheme"],
  websocket: boolean,
): EdgeRequest {
  const headers = incoming.rawHeaders;
  if (headers.length > 2 * MAX_HEADER_LINES) {
    throw new EdgeError("headers-too-large", `the request has over ${MAX_HEADER_LINES} header lines`);
  }
  const method = incoming.method ?? "GET";
  let target = incoming.url ?? "";
  // Two Host lines are joined with a comma, which no valid authority has.
  let authority = getHeader(headers, "host");
  if (authority === undefined && incoming.httpVersion !== "1.0") throw new EdgeError("bad-request", "there is no Host");
  if (!target.startsWith("/")) {
    if (hostOf(authority ?? "") === undefined) throw new EdgeError("bad-request", "Host is malformed or repeated");
    if (!isServerWide(method, target)) [authority, target] = splitAbsolute(target, scheme);
  }

  const framing = declaredFraming(headers, incoming.httpVersion) ?? 0;
  if (framing === "faulty") throw new EdgeError("bad-request", `the request ${FAULTY_FRAMING}`);
  const length = framing === "chunked" ? undefined : framing;
  if (websocket && length !== 0) throw new EdgeError("bad-request", "a WebSocket handshake has a body");

  const { path, query } = splitTarget(target);
  return {
    id: requestIdOf(headers),
    method,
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
