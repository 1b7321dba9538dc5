import { Buffer } from "node:buffer";
import { type ServerResponse, STATUS_CODES } from "node:http";
import type { Duplex, Readable, Writable } from "node:stream";
import { type Body, bodyLength, discardBody, discardRest, onBreak } from "../../base/http/body.ts";
import { getHeader, type HeaderList } from "../../base/http/headers.ts";
import { type EdgeResponse, hasNoBody } from "../../base/http/message.ts";
import { asksToClose, isBodyPending } from "./read-request.ts";

/** A smaller body fits the kernel's socket buffer, so no slow reader can make the node hold it. */
export const LARGE_BODY_BYTES = 64 * 1024;
/** How long a client may read nothing of a body that the node holds in memory. */
export const STALLED_READER_MS = 60_000;

export const UPGRADE_HEADERS: readonly string[] = ["connection", "upgrade", "upgrade", "websocket"];

/** With `Content-Length` where it is known. HEAD answered with nothing says nothing of what GET would get. */
export function framedHeaders({ status, headers, body }: EdgeResponse, isHead: boolean): HeaderList {
  const length = bodyLength(body);
  const isUnknown = length === undefined || (isHead && length === 0 && !(body && "stream" in body));
  return isUnknown || hasNoBody(status) ? [...headers] : [...headers, "content-length", `${length}`];
}

function http1Headers(response: EdgeResponse, isHead: boolean, close: boolean): HeaderList {
  const headers = framedHeaders(response, isHead);
  // RFC 9110 section 15.5.22. Whoever made the response, this is the one upgrade that this hop can carry.
  if (response.status === 426) headers.push(...UPGRADE_HEADERS);
  if (close) headers.push("connection", "close");
  return headers;
}

/** The body to send. One that the status or the method rules out is released. */
export function contentOf({ status, body }: EdgeResponse, isHead: boolean): Body {
  if (!isHead && !hasNoBody(status)) return body;
  discardBody(body);
  return undefined;
}

/** A body that breaks off must not look complete, so the client's connection is cut too. */
export function relay(source: Readable, target: Writable): void {
  source.on("error", () => target.destroy());
  onBreak(source, () => target.destroy());
  target.on("close", () => source.readableEnded || source.destroy());
  source.pipe(target);
}

/** `close` tells the client not to reuse the connection. */
export function writeResponse(outgoing: ServerResponse, response: EdgeResponse, close: boolean): void {
  if (outgoing.destroyed) {
    discardBody(response.body);
    return;
  }
  const { status } = response;
  const { req: incoming } = outgoing;
  const isHead = incoming.method === "HEAD";
  const unread = isBodyPending(incoming) && incoming.listenerCount("data") === 0;
  // RFC 9112 section 6.1, even if the client sent `TE: chunked`.
  if (incoming.httpVersion === "1.0") outgoing.useChunkedEncodingByDefault = false;
  // Given a Connection line, as a 426 is, the server no longer adds `close` by itself.
  outgoing.writeHead(status, http1Headers(response, isHead, close || (status === 426 && asksToClose(incoming))));
  const sent = contentOf(response, isHead);
  if (unread) discardRest(incoming);

  if (sent !== undefined && "stream" in sent) {
    // An event stream may have nothing to say for a long while.
    if (sent.length === undefined) outgoing.flushHeaders();
    relay(sent.stream, outgoing);
  } else if (unread || (sent?.length ?? 0) >= LARGE_BODY_BYTES) {
    // Ending may close the connection, which with unread data on it would take the response along.
    const end = (): unknown =>
      unread && !incoming.complete ? incoming.once("end", () => outgoing.end()) : outgoing.end();
    writeInPieces(outgoing, sent ?? new Uint8Array(0), end);
  } else {
    outgoing.end(sent);
  }
}

function writeInPieces(outgoing: ServerResponse, body: Uint8Array, done: () => void): void {
  if (body.length === 0) outgoing.flushHeaders();
  const stalled = setTimeout(() => outgoing.destroy(), STALLED_READER_MS);
  outgoing.once("close", () => clearTimeout(stalled));
  const writeFrom = (offset: number): void => {
    if (outgoing.destroyed) return;
    stalled.refresh();
    const end = offset + 4 * LARGE_BODY_BYTES;
    if (offset >= body.length) done();
    else outgoing.write(body.subarray(offset, end), () => writeFrom(end));
  };
  writeFrom(0);
}

export function encodeHead(status: number, headers: HeaderList): Buffer {
  let head = `HTTP/1.1 ${status} ${STATUS_CODES[status] ?? ""}\r\n`;
  for (let i = 0; i < headers.length; i += 2) head += `${headers[i]}: ${headers[i + 1]}\r\n`;
  return Buffer.from(`${head}\r\n`, "latin1");
}

/** For a connection that the HTTP server has let go of or given up on, which ends with this response. */
export function writeResponseToSocket(socket: Duplex, response: EdgeResponse): void {
  const headers = http1Headers(response, false, true);
  if (getHeader(headers, "date") === undefined) headers.push("date", new Date().toUTCString());
  socket.once("finish", () => socket.destroy());
  socket.write(encodeHead(response.status, headers));
  const sent = contentOf(response, false);
  if (sent !== undefined && "stream" in sent) {
    relay(sent.stream, socket);
    return;
  }
  const stalled = setTimeout(() => socket.destroy(), STALLED_READER_MS);
  socket.once("close", () => clearTimeout(stalled));
  socket.end(sent);
}
