import type { LookupFunction } from "node:net";
import type { Duplex } from "node:stream";
import { messageOf } from "../errors.ts";
import { type Body, bodyLength } from "./body.ts";
import { EDGE_ERRORS, EdgeError, type EdgeErrorCode } from "./edge-error.ts";
import { endToEndHeaders, type HeaderList } from "./headers.ts";
import type { HookRun, Stop } from "./request-trace.ts";

/** The rest of what is known of a client's connection. Plain data. */
export interface ConnectionDetails {
  /** Such as `HTTP/1.1`. */
  protocol: string;
  port: number;
  localAddress: string;
  localPort: number;
}

/** One connection of a client, which is the same object for all of the requests on it. */
export interface ClientConnection {
  onClose(listener: () => void): void;
}

/** Gives a message's trailers. It may be called only once the body has ended. */
export type Trailers = () => HeaderList;

/** The client's side of an exchange. */
export interface Client {
  readonly address: string;
  readonly details: ConnectionDetails;
  readonly connection: ClientConnection;
  /** Sends a 1xx response ahead of the final one, if the client can take it. */
  inform(status: number, headers: HeaderList): void;
  /** Calls `listener` once the response has been sent, or the client has gone away before it was `complete`. */
  onEnd(listener: (complete: boolean) => void): void;
}

/** The one request model that routing, guests and the origin share. */
export interface EdgeRequest {
  /** In its log lines, in its response, and in the requests that it causes. */
  id: string;
  method: string;
  scheme: "http" | "https";
  /** Host and port as the client sent them. */
  authority: string;
  /** Normalised once, before routing. */
  path: string;
  /** As sent: empty, or starting with `?`. */
  query: string;
  headers: HeaderList;
  body: Body;
  trailers?: Trailers;
  /** The client asks to switch to WebSocket. */
  websocket: boolean;
  client: Client;
  /** Its headers are end-to-end, and this hop's `X-Forwarded-*` are among them. */
  forwarded?: boolean;
  /** A guest has a say in the response, so the origin's 1xx responses must not pass it by. */
  hidesInterim?: boolean;
  /** An origin that a filter has chosen. `lookup` holds it to the addresses that the filter may reach. */
  destination?: { url: URL; lookup: LookupFunction | undefined };
  /** What filters have left for later ones. */
  properties?: Map<string, Uint8Array>;
  /** What policies have found out, by the name of the Envoy filter that would have. Plain data. */
  metadata?: Record<string, unknown>;
  /** Present while a request is being tried or tested. */
  observer?: Observer;
}

export interface Observer {
  routed(site: string, route: string | undefined): void;
  /** Serves `request` through one stop, which goes on through `next` if it has one. */
  pass(
    kind: Stop["kind"],
    name: string,
    request: EdgeRequest,
    serve: (next: Next) => Promise<EdgeResponse>,
    next?: Next,
  ): Promise<EdgeResponse>;
  hooked(filter: string, run: HookRun): void;
}

/** Whatever answers a request from here on. */
export type Next = (request: EdgeRequest) => Promise<EdgeResponse>;

/** Takes over the client's connection. `head` is what the client has sent after its request. */
export type Upgrade = (socket: Duplex, head: Uint8Array) => void;

/** Headers here are end-to-end: whoever writes the response derives its framing from `body`. */
export interface EdgeResponse {
  status: number;
  headers: HeaderList;
  body: Body;
  trailers?: Trailers;
  /** Present with status 101. It writes the handshake itself. */
  upgrade?: Upgrade;
  /** Why the node made this response itself. */
  failure?: EdgeError;
}

/** Whether sending a request twice has the same effect as sending it once (RFC 9110 section 9.2.2). */
export function isIdempotent(method: string): boolean {
  return ["GET", "HEAD", "OPTIONS", "PUT", "DELETE"].includes(method);
}

export function hasNoBody(status: number): boolean {
  return status === 204 || status === 304;
}

/** What may be sent of `trailers`, or undefined if that is nothing. */
export function sendableTrailers(trailers: Trailers | undefined): HeaderList | undefined {
  const fields = trailers && endToEndHeaders(trailers());
  return fields?.length ? fields : undefined;
}

/** The headers that the request's own framing would have, for guests that look at them. */
export function framingOf({ body, websocket }: EdgeRequest): HeaderList {
  if (websocket) return ["upgrade", "websocket"];
  const length = bodyLength(body);
  return length === undefined ? ["transfer-encoding", "chunked"] : length > 0 ? ["content-length", `${length}`] : [];
}

export function errorResponse(code: EdgeErrorCode): EdgeResponse {
  const [status, text] = EDGE_ERRORS[code];
  const headers = ["content-type", "text/plain; charset=utf-8", "x-edged-error", code];
  if (code === "overloaded") headers.push("retry-after", "1");
  if (code === "upgrade-required") headers.push("sec-websocket-version", "13");
  return { status, headers, body: new TextEncoder().encode(`${text}\n`) };
}

export function failureResponse(error: unknown): EdgeResponse {
  const failure = error instanceof EdgeError ? error : new EdgeError("internal", messageOf(error));
  return { ...errorResponse(failure.code), failure };
}
