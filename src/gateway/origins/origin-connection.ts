/** What an exchange with an origin and a connection to it know of each other, whatever the version of HTTP. */
import type { Buffer } from "node:buffer";
import type { HeaderList } from "../../base/http/headers.ts";
import type { EdgeResponse } from "../../base/http/message.ts";
import type { Socket } from "../../base/platform/sockets/socket.ts";

/** The largest head of a response. */
export const MAX_RESPONSE_HEAD_BYTES: number = 64 * 1024;
/** Shorter than the keep-alive time of common servers, so that the node is the one to close. */
export const IDLE_CONNECTION_MS = 4000;

const METHODS_WITHOUT_CONTENT = ["GET", "HEAD", "OPTIONS", "DELETE", "TRACE"];

export interface OutgoingHead {
  method: string;
  scheme: "http" | "https";
  authority: string;
  target: string;
  /** End-to-end, without `Host`. */
  headers: HeaderList;
  /** Of the body. Undefined if it is not known. */
  length: number | undefined;
  /** Trailers may follow the body. */
  hasTrailers: boolean;
  websocket: boolean;
}

/**
 * How far a request that failed had got. `stale`: its connection had been idle, and closed with no answer.
 * `unprocessed`: the origin has said that it did nothing with the request.
 */
export type Failure = "sent" | "stale" | "unprocessed";

export interface ResponseListener {
  onInterim(status: number, headers: HeaderList): void;
  /** Its headers are end-to-end. */
  onResponse(response: EdgeResponse): void;
  /** The origin has accepted a WebSocket. `early` is what it has sent since. */
  onUpgrade(headers: HeaderList, socket: Socket, early: Buffer): void;
  /** Bytes have moved in either direction. */
  onProgress(): void;
  /** The last call. Without an error, the whole response has arrived, and no more of the request is wanted. */
  onClose(error: Error | undefined, failure: Failure): void;
}

/** One request on its way to an origin. */
export interface OriginStream {
  /** Something that was written is waiting for the origin to read. */
  readonly blocked: boolean;
  /** All of the response has arrived. */
  readonly answered: boolean;
  write(bytes: Uint8Array): void;
  /** Must be called for every request, also for one with no body. */
  end(last: Uint8Array | undefined, trailers: HeaderList | undefined): void;
  /** Cancels the request, and breaks off the response's body. The listener hears nothing more. */
  abort(timedOut: boolean): void;
}

export interface OriginConnection {
  /** Throws if the head cannot be sent. The listener is not called before this returns. */
  request(head: OutgoingHead, listener: ResponseListener): OriginStream;
  close(): void;
}

/** What a connection tells the pool that it belongs to. */
export interface ConnectionOwner {
  /** How long a connection is kept with no request on it. */
  readonly idleMs: number;
  /** An HTTP/1.1 connection can take a request, or an HTTP/2 one has finished its handshake. */
  onReady(connection: OriginConnection): void;
  onGone(connection: OriginConnection, error: Error | undefined): void;
}

/** A length of zero is left out for methods that seldom have a body (RFC 9110 section 8.6). */
export function statesLength({ method, length }: OutgoingHead): boolean {
  return length !== undefined && (length > 0 || !METHODS_WITHOUT_CONTENT.includes(method));
}
